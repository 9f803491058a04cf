package api

// The kinds of failure that locks add.
const (
	ErrLocked   Error = "locked by another"
	ErrLockLost Error = "a lock was lost while this node was out of touch"
	ErrDeadlock Error = "waiting would deadlock"
	ErrCanceled Error = "interrupted"
)

// CacheMode says how far a Stat may be cached.
type CacheMode uint8

// The cache modes.
const (
	// Ordinary is valid until a Change names the object.
	Ordinary CacheMode = iota
	// Strict is for objects in a strict folder. An Invalidation also ends it.
	Strict
	// Contested is for a strict folder that another node may be changing now. It may not be cached.
	Contested
)

// Invalidation is a Change that covers many objects. The watcher is called under no lock, and
// must have emptied its caches when it returns.
type Invalidation uint8

// The scopes of an invalidation.
const (
	NoInvalidation Invalidation = iota
	// InvalidateStrict expires all that was cached in the mode Strict.
	InvalidateStrict
	// InvalidateAll expires everything, because a folder has become strict.
	InvalidateAll
)

// AtEnd is the offset at which a File appends. One that cannot gives ErrInvalid.
const AtEnd = -1

// LockOwner is the kernel's name for a process, or for an open file.
type LockOwner uint64

// Lock is a flock or fcntl lock. End is inclusive.
type Lock struct {
	Exclusive  bool
	Start, End int64
	Owner      LockOwner
	Flock      bool // flock and fcntl locks never conflict with each other
	PID        uint32
}

// StrictFile is a File whose locks hold on every node.
type StrictFile interface {
	// Lock fails with ErrLocked if the lock is taken and wait is false. On success the file
	// shows the latest version.
	Lock(lock Lock, wait bool, cancel <-chan struct{}) error
	// Unlock always releases the lock. An error means that writes made under it may be lost.
	Unlock(lock Lock) error
	// Obstacle finds a lock that conflicts with the given one, as F_GETLK does.
	Obstacle(lock Lock) (Lock, bool, error)
}

// StrictOf returns nil unless the file now lies in a strict folder.
func StrictOf(file File) StrictFile {
	if f, may := file.(interface{ Strict() StrictFile }); may {
		return f.Strict()
	}
	return nil
}
