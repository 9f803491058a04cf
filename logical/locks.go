package logical

import (
	"cmp"
	"math"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"ficus/api"
	"ficus/logical/internal/locks"
)

// The kernel manages either all of a mount's locks or none, and a folder can become strict
// while it is in use. So all locks are managed here.

func (fs *filesystem) lockOf(in *fuse.LkIn) (*openFile, locks.Held) {
	f, owner := fs.nodes.file(in.Fh), in.Owner
	if in.LkFlags&fuse.LK_FLOCK != 0 {
		owner = in.Fh // the kernel reuses its owner id before we hear that the file was closed
	}
	return f, locks.Held{Object: f.object, Handle: in.Fh, Lock: api.Lock{
		Exclusive: in.Lk.Typ == syscall.F_WRLCK, Start: int64(in.Lk.Start), End: int64(min(in.Lk.End, math.MaxInt64)),
		Owner: api.LockOwner(owner), Flock: in.LkFlags&fuse.LK_FLOCK != 0, PID: in.Lk.Pid,
	}}
}

func (fs *filesystem) GetLk(_ <-chan struct{}, in *fuse.LkIn, out *fuse.LkOut) fuse.Status {
	f, wanted := fs.lockOf(in)
	conflict, blocked := fs.locks.On(wanted.Object).Conflict(wanted)
	var err error
	if strict := api.StrictOf(f.File); strict != nil && !blocked {
		conflict.Lock, blocked, err = strict.Obstacle(wanted.Lock)
	}
	if out.Lk = (fuse.FileLock{Typ: syscall.F_UNLCK}); blocked {
		if out.Lk = (fuse.FileLock{Start: uint64(conflict.Start), End: uint64(conflict.End), Typ: syscall.F_RDLCK, Pid: conflict.PID}); conflict.Exclusive {
			out.Lk.Typ = syscall.F_WRLCK
		}
	}
	return fs.status(err)
}

func (fs *filesystem) SetLk(cancel <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return fs.status(fs.setLock(cancel, in, false))
}

func (fs *filesystem) SetLkw(cancel <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return fs.status(fs.setLock(cancel, in, true))
}

func (fs *filesystem) setLock(cancel <-chan struct{}, in *fuse.LkIn, wait bool) error {
	f, lock := fs.lockOf(in)
	if in.Lk.Typ == syscall.F_UNLCK {
		return fs.unlock(f, lock)
	}
	// Two holders of a shared flock may both upgrade. Releasing first avoids a deadlock.
	for _, old := range fs.locks.On(lock.Object) {
		if old.Flock && lock.Flock && old.Owner == lock.Owner && old.Exclusive != lock.Exclusive && lock.Exclusive {
			if err := fs.unlock(f, old); err != nil {
				return err
			}
		}
	}
	strict := api.StrictOf(f.File)
	if strict == nil {
		return fs.locks.Lock(lock, wait, cancel)
	}
	// Some of this mount's locks may date from before the folder was strict.
	if err := fs.locks.Await(lock, wait, cancel); err != nil {
		return err
	}
	return fs.guards.With(lock, func(guard *sync.RWMutex) error {
		guard.RLock()
		defer guard.RUnlock()
		if err := strict.Lock(lock.Lock, wait, cancel); err != nil {
			return err
		}
		fs.locks.Note(lock)
		fs.server.InodeNotify(uint64(f.node.id), 0, 0) // the last holder may have written
		return nil
	})
}

func (fs *filesystem) unlock(f *openFile, lock locks.Held) error {
	fs.locks.Unlock(lock)
	if strict := api.StrictOf(f.File); strict != nil {
		return strict.Unlock(lock.Lock)
	}
	return nil
}

// unlockAll drops the locks on a file that a close ends.
func (fs *filesystem) unlockAll(f *openFile, ends func(locks.Held) bool) (err error) {
	for _, lock := range fs.locks.Drop(f.object, ends) {
		if strict := api.StrictOf(f.File); strict != nil {
			err = cmp.Or(err, strict.Unlock(lock.Lock))
		}
	}
	return err
}

// releaseLocks is unlockAll for a file's last close. The program does not wait for that, and
// may already be taking new locks.
func (fs *filesystem) releaseLocks(f *openFile, handle uint64) (err error) {
	for _, lock := range fs.locks.On(f.object) {
		if lock.Handle == handle {
			err = cmp.Or(err, fs.guards.With(lock, func(guard *sync.RWMutex) error {
				guard.Lock()
				defer guard.Unlock()
				return fs.unlockAll(f, func(other locks.Held) bool { return other.Handle == handle && other.Owner == lock.Owner })
			}))
		}
	}
	return err
}
