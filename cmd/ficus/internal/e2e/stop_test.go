package e2e

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"ficus/cmd/ficus/internal/rig"
)

// busyFolder has files that programs keep using while a daemon stops.
type busyFolder struct {
	dir     string
	mapping []byte
	writers sync.WaitGroup
	// written and made count the bytes and the files for which the calls succeeded.
	written, made int
}

func (f *busyFolder) begin(n *rig.Node) {
	t := n.T.(*testing.T)
	n.Write(f.dir+"/mapped", "....")
	n.Write(f.dir+"/cut", "long")
	n.Write(f.dir+"/emptied", "full")
	mapped := openIn(n, f.dir+"/mapped", os.O_RDWR)
	f.mapping = mapShared(t, mapped, 4, unix.PROT_WRITE)
	rig.Check(t, mapped.Close())
	copy(f.mapping, "page")
	rig.Check(t, openIn(n, f.dir+"/cut", os.O_WRONLY).Truncate(2))
	openIn(n, f.dir+"/emptied", os.O_WRONLY|os.O_TRUNC)
	log, folder := openIn(n, f.dir+"/log", os.O_WRONLY|os.O_CREATE|os.O_EXCL), openIn(n, f.dir, os.O_RDONLY)
	writeTo(t, log, "x")
	f.written, f.made = 1, 0
	f.writers.Go(func() {
		for err := error(nil); err == nil; {
			var size int
			size, err = log.WriteString(strings.Repeat("x", 100))
			f.written += size
		}
	})
	// Through a descriptor, as the path soon leads below the mount.
	f.writers.Go(func() {
		for unix.Symlinkat("target", int(folder.Fd()), fmt.Sprint("link", f.made)) == nil {
			f.made++
		}
	})
}

func (f *busyFolder) expectKept(n *rig.Node) {
	n.T.Helper()
	f.writers.Wait()
	rig.Check(n.T, unix.Munmap(f.mapping))
	for name, want := range map[string]string{"mapped": "page", "cut": "lo", "emptied": ""} {
		n.Expect(f.dir+"/"+name, want)
	}
	if log, err := os.ReadFile(n.Path(f.dir + "/log")); err != nil || len(log) < f.written {
		n.T.Errorf("%s: %d bytes were written, and %d kept: %v", f.dir, f.written, len(log), err)
	}
	if _, err := os.Readlink(n.Path(fmt.Sprint(f.dir, "/link", f.made-1))); f.made > 0 && err != nil {
		n.T.Errorf("%s: the last link that was made is gone: %v", f.dir, err)
	}
}

// The mappings are the test's own, so it must not fork beside other tests.
func TestACleanStopKeepsEveryWriteThatReturned(t *testing.T) {
	rig.NeedTools(t, "sqlite3")
	a, host := rig.Pair(t)
	a.Wrap = []string{"env", "--default-signal=HUP"} // the tests may run under nohup
	a.Restart()
	host.Sh("ficus graft create visited")
	a.Sh("mkdir plain strict; ficus graft create stored; ficus sync; ficus strict on strict --voters a")
	a.AwaitView()
	for name, stop := range map[string]func(){
		"stop":    a.Stop,
		"SIGTERM": func() { rig.Equal(t, "the status", a.EndBy(syscall.SIGTERM), 0) },
		"SIGHUP":  func() { rig.Equal(t, "the status", a.EndBy(syscall.SIGHUP), 0) },
	} {
		modes := []string{"delete", "memory-exclusive", "wal"}
		var open []connection
		for _, mode := range modes {
			open = append(open, connect(a, name+mode, mode))
			open[len(open)-1].do("pragma synchronous=off;" + createRows + addRow("last"))
		}
		var folders []*busyFolder
		for _, dir := range []string{"plain", "strict", "stored", "visited"} {
			folders = append(folders, &busyFolder{dir: dir + "/" + name})
			folders[len(folders)-1].begin(a)
		}
		stop()
		a.Start()
		a.AwaitView()
		for _, f := range folders {
			f.expectKept(a)
		}
		for i, mode := range modes {
			open[i].Kill()
			expectRows(a, name+mode, "base last")
		}
	}
}

func TestAHostThatStopsKeepsEveryWriteOfItsGuest(t *testing.T) {
	t.Parallel()
	guest, host := rig.Pair(t)
	host.Sh("ficus graft create g; echo full > g/emptied; ficus sync")
	writer := guest.Launch("perl", "-e", `$| = 1; open E, ">g/emptied" or die; open F, ">g/log" or die;
		while ($n = syswrite F, "x" x 100) { print "began\n" unless $all; $all += $n } print "$all\n"`)
	rig.Equal(t, "what the writer says", writer.Line(), "began")
	host.Restart()
	var written, kept int
	_, err := fmt.Sscan(writer.Line()+" "+host.Sh("stat -c %s g/log"), &written, &kept)
	if rig.Check(t, err); kept < written {
		t.Errorf("%d bytes were written, and %d kept", written, kept)
	}
	host.Expect("g/emptied", "")
}
