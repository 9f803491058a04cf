// Package logical shows a volume as one ordinary filesystem, through FUSE. It lets the kernel
// cache names, attributes and bytes for long, and invalidates them when something changes from
// outside.
package logical

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime/debug"
	"sync/atomic"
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
	// probing is full while /proc is being read.
	probing chan struct{}
	// probed counts the programs that have been looked at there.
	probed atomic.Uint64
}

// New mounts files at dir, an absolute path without symlinks.
func New(dir string, files api.Files, options Options) (*Mount, error) {
	if err := Check(options.AllowOther); err != nil {
		return nil, err
	}
	fs := newFilesystem(files, options.Log)
	mountOptions := &fuse.MountOptions{
		Name: fsName, FsName: fsName, AllowOther: options.AllowOther, Options: []string{"default_permissions"},
		MaxWrite: maxWrite, MaxBackground: 32, DisableSplice: true, EnableSymlinkCaching: true, EnableLocks: true,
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
	m := &Mount{dir: dir, fs: fs, server: server, done: make(chan struct{}), probing: make(chan struct{}, 1)}
	stopWatching := files.Watch(fs.onChanges)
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
	// Invalidations start only now. The kernel drops a reply that an invalidation overtakes,
	// and the root has no permissions until it has kept one reply about it.
	send := func(queue []invalidation) { fs.caches.send(server, queue) }
	go fs.caches.plain.run(send, m.done)
	go fs.caches.strict.run(send, m.done)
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
		m.WriteBack()
	}
	return nil
}

// Detach takes the mount away even if it is in use, as when the daemon stops.
func (m *Mount) Detach() error {
	if m.Unmount() == nil {
		return nil
	}
	m.WriteBack()
	return m.device.unmount(m.dir, evenIfBusy)
}

// WriteBack has the kernel write out the pages that were changed through mappings.
func (m *Mount) WriteBack() {
	for _, id := range m.fs.nodes.beingWritten() {
		m.server.InodeNotify(uint64(id), 0, 0)
	}
}

// Shown returns once the kernel has been told of all changes so far.
func (m *Mount) Shown() { m.fs.caches.drain(m.done) }

// Use says which of some open files are locked, or mapped for writing.
func (m *Mount) Use(ids []api.ObjectID) map[api.ObjectID]api.Use {
	var mapped map[api.ObjectID]bool
	var err error
	if files := m.fs.nodes.mappable(ids); len(files) > 0 {
		if mapped, err = m.mapped(files); err != nil {
			m.fs.log.Debug("cannot tell which files are mapped", "error", err)
		}
	}
	uses := map[api.ObjectID]api.Use{}
	for _, id := range ids {
		use := api.Use{Mapped: mapped[id] || err != nil} // if in doubt assume a mapping, which only delays an update
		for _, held := range m.fs.locks.On(id) {
			use.Locks = append(use.Locks, held.Lock)
		}
		uses[id] = use
	}
	return uses
}

// mapped gives up after a second without progress. /proc can make its reader wait for a
// program that is stuck, and that may be waiting for this daemon.
func (m *Mount) mapped(files []*openFile) (map[api.ObjectID]bool, error) {
	type answer struct {
		mapped map[api.ObjectID]bool
		err    error
	}
	answered, ticks, probed := make(chan answer, 1), time.Tick(time.Second), m.probed.Load()
	for probing := m.probing; ; {
		select {
		case probing <- struct{}{}:
			probing = nil
			go func() {
				mapped, err := m.device.mapped(files, func() { m.probed.Add(1) })
				<-m.probing
				answered <- answer{mapped, err}
			}()
		case a := <-answered:
			return a.mapped, a.err
		case <-ticks:
			before := probed
			if probed = m.probed.Load(); probed == before {
				return nil, errors.New("/proc does not answer")
			}
		}
	}
}

// mounter is the user whose files get the marker api.Mounter.
var mounter = fuse.Owner{Uid: uint32(os.Getuid()), Gid: uint32(os.Getgid())}
