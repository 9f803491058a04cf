package e2e

import (
	"context"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"ficus/cmd/ficus/internal/rig"
)

// stuckFile keeps whoever closes it waiting, until it is freed.
type stuckFile struct {
	fs.MemRegularFile
	closing, freed chan struct{}
}

func (f *stuckFile) Flush(context.Context, fs.FileHandle) syscall.Errno {
	select {
	case f.closing <- struct{}{}:
		<-f.freed
	case <-f.freed:
	}
	return 0
}

// The test serves a mount itself, so it does not run beside others that fork.
func TestACommitTravelsWhileAnotherProgramIsStuckInExec(t *testing.T) {
	rig.NeedTools(t, "sqlite3", "perl", "fusermount3")
	a, b := rig.Pair(t)
	file := &stuckFile{closing: make(chan struct{}), freed: make(chan struct{})}
	file.Attr = fuse.Attr{Mode: 0o644}
	dir, root := t.TempDir(), &fs.Inode{}
	server, err := fs.Mount(dir, root, &fs.Options{OnAdd: func(ctx context.Context) {
		root.AddChild("file", root.NewPersistentInode(ctx, file, fs.StableAttr{}), false)
	}})
	rig.Check(t, err)
	t.Cleanup(func() { rig.Check(t, server.Unmount()) })
	free := sync.OnceFunc(func() { close(file.freed) })
	defer free()

	// Perl's files are closed on exec.
	stuck := a.Launch("perl", "-e", `$| = 1; open F, $ARGV[0] or die; print "open\n"; exec "/bin/echo", "through"`, filepath.Join(dir, "file"))
	rig.Equal(t, "what the program says", stuck.Line(), "open")
	<-file.closing

	connect(a, "memory", "memory").do(createRows + addRow("first"))
	a.Sync()
	expectRows(b, "memory", "base first")
	free()
	rig.Equal(t, "what the next program says", stuck.Line(), "through")
}
