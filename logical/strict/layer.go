// Package strict makes some folders of a volume behave as a single copy. It is a layer above
// the optimistic replica. Before a node changes something there, it becomes the primary for it
// by getting a delegation in a table that raft replicates. Before it reads, it makes sure that
// no other node is primary. The files themselves travel by ordinary reconciliation.
// docs/strict.md says what that guarantees, and docs/internals/strict-protocol.md how.
package strict

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"ficus/api"
	"ficus/api/transport/peerpb"
	"ficus/logical/strict/internal/paths"
	"ficus/logical/strict/internal/quorum"
	"ficus/physical"
)

// Network reaches the members that are linked.
type Network interface {
	Call(ctx context.Context, to api.MemberID, call *peerpb.StrictCall) error
	Pull(ctx context.Context, from api.MemberID, rush bool) error
}

// Options configure a Layer.
type Options struct {
	Replica *physical.Replica
	// Store keeps the raft logs. It is the node's, so that they never wait for a volume's
	// content to be synced.
	Store   *physical.Store
	Network Network
	// Shallow turns off delegations of whole subtrees, to measure what they save.
	Shallow bool
	Log     *slog.Logger
}

// Layer is an api.Files. Outside strict folders it passes every call on.
type Layer struct {
	options Options
	replica *physical.Replica
	current atomic.Pointer[folderSet]
	// merges counts the changes made other than through the layer.
	merges    atomic.Uint64
	paths     paths.Finder
	stopWatch func()

	following sync.Mutex
	closed    bool

	mu       sync.Mutex
	watchers []*func([]api.Change)
	open     map[api.ObjectID][]*file
}

// folderSet is the strict folders, as the ledger last gave them. It is immutable.
type folderSet struct {
	folders  map[api.ObjectID]*folder
	replaced <-chan struct{}
}

// New joins the groups of the volume's strict folders.
func New(options Options) *Layer {
	l := &Layer{options: options, replica: options.Replica, paths: paths.Finder{Replica: options.Replica}, open: map[api.ObjectID][]*file{}}
	l.current.Store(&folderSet{})
	l.stopWatch = l.replica.Watch(func([]api.Change) {
		l.merges.Add(1)
		l.paths.Invalidate()
	})
	l.follow()
	return l
}

// Run follows the ledger until ctx ends.
func (l *Layer) Run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-l.current.Load().replaced:
			l.follow()
		}
	}
}

// folders returns the current strict folders. It does not wait for Run to notice a change, so
// a call that comes after a sync is strict at once.
func (l *Layer) folders() map[api.ObjectID]*folder {
	select {
	case <-l.current.Load().replaced:
		l.follow()
	default:
	}
	return l.current.Load().folders
}

func (l *Layer) follow() {
	l.following.Lock()
	defer l.following.Unlock()
	ledger, replaced := l.replica.Rules()
	old := l.current.Load()
	if old.replaced == replaced || l.closed {
		l.current.Store(&folderSet{old.folders, replaced})
		return
	}
	next, began := &folderSet{folders: map[api.ObjectID]*folder{}, replaced: replaced}, false
	for _, c := range configsIn(ledger) {
		f := old.folders[c.Folder]
		if f == nil || f.group != c.group || f.self != l.replica.Self() {
			f, began = l.newFolder(c), true
		}
		f.config.Store(&c)
		next.folders[c.Folder] = f
	}
	l.current.Store(next)
	if !maps.Equal(old.folders, next.folders) {
		l.paths.Invalidate()
	}
	for id, f := range old.folders {
		if next.folders[id] != f {
			f.stop()
			l.erase(f)
		}
	}
	if began {
		l.notify(api.Change{Doubt: api.InvalidateAll})
	} else if len(next.folders) < len(old.folders) {
		l.notify(api.Change{Doubt: api.InvalidateStrict})
	}
}

func (l *Layer) erase(f *folder) {
	if err := quorum.Erase(l.options.Store, f.key()); err != nil {
		f.log.Warn("cannot erase the log of a folder that is no longer strict", "error", err)
	}
}

// Close commits and releases this node's delegations, if a majority answers soon. Calls in
// strict folders fail from then on.
func (l *Layer) Close() {
	l.following.Lock()
	folders, closed := l.current.Load().folders, l.closed
	l.closed = true
	l.following.Unlock()
	if closed {
		return
	}
	var leaving sync.WaitGroup
	for _, f := range folders {
		leaving.Go(func() {
			f.leave()
			f.stop()
		})
	}
	leaving.Wait()
	l.stopWatch()
}

// Erase is Close that also deletes the raft logs, for a volume that this node gives up.
func (l *Layer) Erase() {
	l.Close()
	for _, f := range l.current.Load().folders {
		l.erase(f)
	}
}

// Watch implements api.Files.
func (l *Layer) Watch(notice func([]api.Change)) (stop func()) {
	stopBelow := l.replica.Watch(notice)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.watchers = append(slices.Clip(l.watchers), &notice)
	return func() {
		stopBelow()
		l.mu.Lock()
		defer l.mu.Unlock()
		l.watchers = slices.DeleteFunc(slices.Clone(l.watchers), func(w *func([]api.Change)) bool { return w == &notice })
	}
}

func (l *Layer) notify(changes ...api.Change) {
	l.mu.Lock()
	watchers := l.watchers
	l.mu.Unlock()
	for _, notice := range watchers {
		(*notice)(changes)
	}
}

// Answer takes a call from another member.
func (l *Layer) Answer(ctx context.Context, from api.MemberID, call *peerpb.StrictCall) error {
	for _, f := range l.folders() {
		if f.group == groupID(call.GetGroup()) {
			return f.answer(ctx, from, call)
		}
	}
	return fmt.Errorf("%w: the peer does not know the strict folder", api.ErrUnreachable)
}
