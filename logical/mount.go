// Package logical shows a volume as one ordinary filesystem, through FUSE. It
// lets the kernel cache names, attributes and bytes for long, and tells it when
// something changes behind its back.
package logical

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime/debug"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"ficus/api"
)

const (
	fsName   = "ficus"
	maxWrite = 1 << 20
)

// Options adjust a mount.
type Options struct {
	// AllowOther lets other users in, subject to the modes of files.
	AllowOther bool
	Log        *slog.Logger
}

// Mount is a volume that is mounted.
type Mount struct {
	dir    string
	device device
	fs     *filesystem
	server *fuse.Server
	done   chan struct{}
}

// New mounts files at dir, an absolute path without symlinks.
func New(dir string, files api.Files, options Options) (*Mount, error) {
	if err := Check(options.AllowOther); err != nil {
		return nil, err
	}
	fs := newFilesystem(files, options.Log)
	mountOptions := &fuse.MountOptions{
		Name: fsName, FsName: fsName, AllowOther: options.AllowOther, Options: []string{"default_permissions"},
		MaxWrite: maxWrite, MaxBackground: 32, DisableSplice: true, EnableSymlinkCaching: true,
		Logger: slog.NewLogLogger(options.Log.Handler(), slog.LevelDebug),
		PanicHandler: func(cause any) fuse.Status {
			options.Log.Error("a file operation panicked", "cause", cause, "stack", string(debug.Stack()))
			return fuse.EIO
		},
	}
	adaptToSystem(mountOptions)
	server, err := fuse.NewServer(fs, dir, mountOptions)
	if err != nil {
		return nil, fmt.Errorf("mount %s: %w", dir, err)
	}
	m := &Mount{dir: dir, fs: fs, server: server, done: make(chan struct{})}
	stopWatching := files.Watch(fs.caches.expire)
	go fs.caches.run(server, m.done)
	go func() {
		server.Serve()
		stopWatching()
		fs.closeAll()
		close(m.done)
	}()
	m.device, err = afterMount(dir)
	if err = errors.Join(err, server.WaitMount()); err != nil {
		return nil, errors.Join(fmt.Errorf("mount %s: %w", dir, err), m.device.unmount(dir, evenIfBusy))
	}
	return m, nil
}

// Done is closed once the volume is no longer mounted, by whoever's doing.
func (m *Mount) Done() <-chan struct{} { return m.done }

// unmountMode says what becomes of a mount that is in use.
type unmountMode bool

const (
	unlessBusy unmountMode = false
	evenIfBusy unmountMode = true
)

// Unmount fails with api.ErrBusy while programs use the mount.
func (m *Mount) Unmount() error {
	err := m.device.unmount(m.dir, unlessBusy)
	// The kernel lets go of a closed file a moment after close returns.
	for delay := 5 * time.Millisecond; err != nil && delay < 200*time.Millisecond; delay *= 2 {
		time.Sleep(delay)
		err = m.device.unmount(m.dir, unlessBusy)
	}
	if err != nil {
		return fmt.Errorf("%s is %w: close the programs that have files or their working directory there (%s)",
			m.dir, api.ErrBusy, oneLine(err))
	}
	select {
	case <-m.done:
	case <-time.After(time.Second):
		// A bind mount, a sandbox's copy or a lazy unmount can last for ever.
		m.fs.log.Warn("the volume is unmounted, but is still served elsewhere until the daemon stops", "dir", m.dir)
		m.writeBack()
	}
	return nil
}

// Detach takes the mount away even if it is in use, as when the daemon stops.
func (m *Mount) Detach() error {
	if m.Unmount() == nil {
		return nil
	}
	m.writeBack()
	return m.device.unmount(m.dir, evenIfBusy)
}

// writeBack fetches the pages written through mappings, which are still in the kernel.
func (m *Mount) writeBack() {
	for _, id := range m.fs.nodes.beingWritten() {
		m.server.InodeNotify(uint64(id), 0, 0)
	}
}

// Shown returns once the kernel has been told of all changes so far.
func (m *Mount) Shown() { m.fs.caches.drain(m.done) }

// Use says which of some open files are locked, or mapped for writing. Locks are
// the kernel's business, so it is the kernel that is asked.
func (m *Mount) Use(ids []api.ObjectID) map[api.ObjectID]api.Use {
	uses, err := m.device.uses(ids, m.fs.nodes.anyWritten(ids))
	if err != nil {
		// Not knowing, take them all to be in use: that only delays.
		m.fs.log.Warn("cannot tell which files are locked", "error", err)
		for _, id := range ids {
			uses[id] = api.Use{Mapped: true}
		}
	}
	return uses
}

// mounter is the user whose files get the marker api.Mounter.
var mounter = fuse.Owner{Uid: uint32(os.Getuid()), Gid: uint32(os.Getgid())}
