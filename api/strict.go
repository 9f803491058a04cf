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

// The degrees of care.
const (
	// Ordinary holds until a Change names the object.
	Ordinary CacheMode = iota
	// Strict lies in a strict folder, and also ends with a Doubt.
	Strict
	// Contested lies in one that another node may be changing now.
	Contested
)

// Invalidation is a Change that concerns no one object. Its watcher must act before it
// returns, and is called under no lock.
type Invalidation uint8

// The doubts.
const (
	NoInvalidation Invalidation = iota
	// InvalidateStrict ends all that was said with the care Strict.
	InvalidateStrict
	// InvalidateAll ends all that was said, as a folder has become strict.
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
	Flock      bool // the two sorts take no notice of each other
	PID        uint32
}

// StrictFile is a File whose locks hold on every node.
type StrictFile interface {
	// Lock fails with ErrLocked unless it may wait. It leaves the file on the latest version.
	Lock(lock Lock, wait bool, cancel <-chan struct{}) error
	// Unlock lets go even if it fails, which says that what was written may be lost.
	Unlock(lock Lock) error
	// Obstacle finds a lock that is in the way of the given one.
	Obstacle(lock Lock) (Lock, bool, error)
}

// StrictOf returns nil unless the file now lies in a strict folder.
func StrictOf(file File) StrictFile {
	if f, may := file.(interface{ Strict() StrictFile }); may {
		return f.Strict()
	}
	return nil
}
