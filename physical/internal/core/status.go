package core

import (
	"ficus/api"
	"ficus/vv"
)

// Cached returns the bytes in the cache.
func (r *Replica) Cached() int64 { return r.Fetcher.Cache.Size() }

// Events visits the log after a given event, oldest first, until visit returns false.
func (r *Replica) Events(after api.EventID, visit func(api.Event) bool) error {
	return r.Tree.Events(after, visit)
}

// LastEvent returns the latest event's id, and a channel that the next one closes.
func (r *Replica) LastEvent() (api.EventID, <-chan struct{}) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.logged == nil {
		r.logged = make(chan struct{})
	}
	return r.Tree.LastEvent, r.logged
}

// Recall returns a version from history as an object that holds just that content.
// The object is empty if there is no such version.
func (r *Replica) Recall(version vv.Stamp) (api.Object, error) { return r.Tree.Recall(version) }

// Status is a replica's vectors and counts at one moment.
type Status struct {
	Knowledge, Collected vv.Vector
	Objects, Tombstones  int64
	// Missing lists the versions whose bytes must be stored here, and are not.
	Missing []api.Content
	// FetchRules gives the rule of each Missing version for which a policy says when to fetch.
	FetchRules map[vv.Stamp]api.Rule
	// Policies lists the policies whose files are all stored, or among the Missing.
	Policies []api.PolicyID
	// Locals counts the files and folders that never leave this node.
	Locals int64
	// InUse lists the paths at which a program keeps an older version in use.
	InUse []string
	// NoRoom lists the paths of the Missing versions that do not fit the disk.
	NoRoom []string
	// Waiting says that some deferred change may be shown once time has passed or a file is closed.
	Waiting bool
	// Shown adds up the bytes of the files that are shown.
	Shown int64
	// Damaged lists the versions whose bytes are known to be damaged here.
	Damaged []vv.Stamp
	// NeedsResync says that the replica was rebuilt, and must merge a peer's whole state
	// before it may serve its own.
	NeedsResync bool
}

// Status returns the replica's vectors and counts, cheaply. They are durable after the next Sync.
func (r *Replica) Status() Status {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.statusLocked()
}

// CachedStatus is Status for callers that must not wait while a large merge is published.
// Meanwhile it returns the status from before the merge; Hooks.Changed is called afterwards.
func (r *Replica) CachedStatus() Status {
	if before := r.publishing.Load(); before != nil {
		return *before
	}
	return r.Status()
}

func (r *Replica) statusLocked() Status {
	return Status{
		Knowledge: r.Tree.Knowledge(), Collected: r.Tree.Collected, Objects: r.Tree.Objects, Tombstones: r.Tree.Tombstones,
		FetchRules: r.backlog.FetchRules, Policies: r.backlog.Policies, Locals: r.Tree.Locals,
		Missing: r.backlog.Missing, InUse: r.backlog.InUse, NoRoom: r.backlog.NoRoom, Waiting: r.backlog.Retry,
		Shown: r.Tree.ShownBytes, Damaged: *r.Unreadable.Load(), NeedsResync: r.Tree.NeedsResync(),
	}
}

// Size returns the bytes in the replica's packs, history included.
func (r *Replica) Size() int64 { return r.Blobs.Size() }

// Usage is a comparable value that changes whenever a sweep may find more to free.
type Usage struct {
	event            api.EventID
	tombstones, Size int64
	openFiles        int // one that has no name keeps its bytes until it is closed
}

// Usage returns the replica's present Usage, cheaply.
func (r *Replica) Usage() Usage {
	r.mu.Lock()
	defer r.mu.Unlock()
	return Usage{r.Tree.LastEvent, r.Tree.Tombstones, r.Size(), len(r.open)}
}
