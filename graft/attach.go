package graft

import (
	"context"
	"fmt"
	"time"

	"ficus/api"
	"ficus/api/measure"
	"ficus/graft/remote"
)

const (
	// maxVisits keeps a walk over many grafts within what one host allows.
	maxVisits = remote.MaxVisits * 3 / 4
	// A failed search for a replica that took longer than quickFailure is not repeated for
	// slowRetry, so that the calls after it fail at once.
	quickFailure = 500 * time.Millisecond
	slowRetry    = 5 * time.Second
)

// attachment is the replica, local or remote, that currently serves a graft.
type attachment struct {
	api.Files
	graft *graft
	// epoch is put in the high bits of its files' generations, so that no cached page outlasts
	// the attachment. Each replica counts generations for itself, and nothing watches for
	// changes between two attachments.
	epoch api.Generation
	host  *Site // nil for a replica on this node
	done  <-chan struct{}
	end   func()

	// The node's lock guards these.
	users int
	used  time.Time
	open  map[*handle]struct{}
	timer *time.Timer
}

func (g *graft) node() *Node { return g.ns.volume.node }

func isClosed(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}

func (a *attachment) over() bool { return isClosed(a.done) }

// usable returns a view of a volume's replica here, or nil.
func (n *Node) usable(id api.VolumeID) (*Volume, *view) {
	if v := n.Local(id); v != nil {
		if view := v.newView(); !isClosed(view.until()) {
			return v, view
		}
	}
	return nil, nil
}

// acquire returns the graft's attachment, which it makes if need be. Release it.
func (g *graft) acquire() (*attachment, error) {
	if g.loops {
		return nil, api.ErrLoop
	}
	if a := g.reuse(); a != nil {
		return a, nil
	}
	g.attaching.Lock()
	defer g.attaching.Unlock()
	if a := g.reuse(); a != nil {
		return a, nil
	}
	if v, view := g.node().usable(g.volume); v != nil {
		v.wake()
		return g.attach(&attachment{Files: view, done: view.until()}, func() {}), nil
	}
	began := time.Now()
	if began.Before(g.retry) {
		return nil, g.failure
	}
	g.node().makeRoom()
	visit, err := g.visit(context.Background())
	if err != nil {
		if time.Since(began) > quickFailure {
			g.failure, g.retry = err, time.Now().Add(slowRetry)
		}
		return nil, err
	}
	g.lastHost = visit.Key
	a := g.attach(&attachment{Files: g.measured(visit.Files), host: &visit.Site, done: visit.Done()}, visit.Close)
	go a.invalidateOnEnd()
	return a, nil
}

func (g *graft) measured(files api.Files) api.Files {
	n := g.node()
	n.mu.Lock()
	defer n.mu.Unlock()
	if g.meter == nil {
		g.meter = &measure.Meter{}
	}
	return g.meter.Wrap(files)
}

func (g *graft) reuse() *attachment {
	n := g.node()
	stored, _ := n.usable(g.volume)
	n.mu.Lock()
	defer n.mu.Unlock()
	a := g.current
	if a == nil {
		return nil
	}
	if a.over() || a.host != nil && stored != nil {
		a.detach()
		return nil
	}
	a.users++
	return a
}

func (g *graft) attach(a *attachment, leave func()) *attachment {
	ns, n := g.ns, g.node()
	ns.mu.Lock()
	ns.lastEpoch += 1 << api.GraftShift
	a.epoch = ns.lastEpoch
	ns.mu.Unlock()
	stopWatching := a.Watch(g.forwardChanges)
	a.graft, a.users, a.open = g, 1, map[*handle]struct{}{}
	a.end = func() {
		stopWatching()
		leave()
	}
	if root, err := a.Stat(api.Root); err == nil { // a failure shows in the call that follows
		g.mtime.Store(int64(root.Mtime))
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	g.current, n.attached[a], a.timer = a, struct{}{}, time.AfterFunc(n.options.Idle, a.detachIfIdle)
	return a
}

func (a *attachment) release() {
	n := a.graft.node()
	n.mu.Lock()
	defer n.mu.Unlock()
	a.users, a.used = a.users-1, time.Now()
	if a.graft.current != a {
		a.detach()
	}
}

// detach takes the attachment out of use. It ends with its last open file. The caller holds
// the node's mu.
func (a *attachment) detach() {
	if a.graft.current == a {
		a.graft.current = nil
	}
	attached := a.graft.node().attached
	if _, live := attached[a]; live && a.users == 0 {
		delete(attached, a)
		a.timer.Stop()
		go a.end()
	}
}

func (a *attachment) detachIfIdle() {
	n := a.graft.node()
	n.mu.Lock()
	defer n.mu.Unlock()
	switch left := n.options.Idle - time.Since(a.used); {
	case a.graft.current != a:
	case a.users > 0:
		a.timer.Reset(n.options.Idle)
	case left > 0:
		a.timer.Reset(left)
	default:
		a.detach()
	}
}

// invalidateOnEnd waits for the end of a visit, and then invalidates the cached pages of the
// files that were open.
func (a *attachment) invalidateOnEnd() {
	<-a.done
	n := a.graft.node()
	var changes []api.Change
	n.mu.Lock()
	for h := range a.open {
		changes = append(changes, api.Change{Object: h.id, Bytes: true})
	}
	a.detach()
	n.mu.Unlock()
	if len(changes) > 0 {
		a.graft.forwardChanges(changes)
	}
}

// makeRoom detaches the visit that has been idle longest, if there are too many.
func (n *Node) makeRoom() {
	n.mu.Lock()
	defer n.mu.Unlock()
	var oldest *attachment
	visits := 0
	for a := range n.attached {
		if a.host == nil {
			continue
		}
		if visits++; a.users == 0 && (oldest == nil || a.used.Before(oldest.used)) {
			oldest = a
		}
	}
	if visits >= maxVisits && oldest != nil {
		oldest.detach()
	}
}

func (g *graft) explain(err error) error { return fmt.Errorf("volume %s: %w", g.volume, err) }
