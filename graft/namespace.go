package graft

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"ficus/api"
)

// Namespace is an api.Files that shows a volume, and in place of each graft point a folder
// with the volume that it names. That volume is attached only when a program looks inside the
// folder.
type Namespace struct {
	volume *Volume
	root   graft
	top    attachment

	mu        sync.RWMutex
	grafts    map[number]*graft
	watchers  []*func([]api.Change)
	lastEpoch api.Generation
}

func newNamespace(v *Volume) *Namespace {
	ns := &Namespace{volume: v}
	ns.root.ns, ns.root.volume = ns, v.ID()
	ns.top.Files, ns.top.graft = v.newView(), &ns.root
	ns.grafts = map[number]*graft{0: &ns.root}
	return ns
}

// within makes a call on the volume that id is in. If the replica goes away
// meanwhile, a call that changes nothing is made again on another.
func (ns *Namespace) within(id api.ObjectID, op api.Op, call func(*attachment) error) error {
	if !id.IsGrafted() {
		return call(&ns.top)
	}
	g := ns.graftOf(id)
	if g == nil {
		return api.ErrStale
	}
	for again := !op.Changes() && op != api.OpSync; ; again = false {
		a, err := g.acquire()
		if err != nil {
			return err
		}
		err = call(a)
		a.release()
		if !again || err == nil || !a.over() {
			return err
		}
	}
}

// describe is within, for a call that returns a Stat.
func (ns *Namespace) describe(id, folder api.ObjectID, op api.Op, call func(api.Files) (api.Stat, error)) (stat api.Stat, err error) {
	err = ns.within(id, op, func(a *attachment) (err error) {
		if stat, err = call(a.Files); err != nil {
			return err
		}
		if op.Changes() {
			a.graft.touch(folder)
		}
		return a.translateStat(&stat, folder)
	})
	return stat, err
}

// attrOwner returns the object that has id's attributes: for a graft's top, the point.
func (ns *Namespace) attrOwner(id api.ObjectID) api.ObjectID {
	if isTop(id) {
		if g := ns.graftOf(id); g != nil {
			return g.point
		}
	}
	return id
}

// Lookup implements api.Files.
func (ns *Namespace) Lookup(at api.Place) (api.Stat, error) {
	return ns.describe(at.Parent, at.Parent, api.OpLookup, func(f api.Files) (api.Stat, error) { return f.Lookup(innerPlace(at)) })
}

// Stat implements api.Files.
func (ns *Namespace) Stat(id api.ObjectID) (api.Stat, error) {
	id = ns.attrOwner(id)
	return ns.describe(id, api.ObjectID{}, api.OpStat, func(f api.Files) (api.Stat, error) { return f.Stat(inner(id)) })
}

// ReadDir implements api.Files.
func (ns *Namespace) ReadDir(dir api.ObjectID, after string, limit int) (entries []api.Entry, err error) {
	err = ns.within(dir, api.OpReadDir, func(a *attachment) (err error) {
		entries, err = a.ReadDir(inner(dir), after, limit)
		for i := 0; i < len(entries) && err == nil; i++ {
			err = a.translateStat(&entries[i].Stat, dir)
		}
		return err
	})
	return entries, err
}

// Create implements api.Files.
func (ns *Namespace) Create(at api.Place, spec api.Spec) (api.Stat, error) {
	return ns.describe(at.Parent, at.Parent, api.OpCreate, func(f api.Files) (api.Stat, error) { return f.Create(innerPlace(at), spec) })
}

// Link implements api.Files.
func (ns *Namespace) Link(id api.ObjectID, at api.Place) (api.Stat, error) {
	if isTop(id) {
		return api.Stat{}, api.ErrDenied
	}
	if numberOf(id) != numberOf(at.Parent) {
		return api.Stat{}, api.ErrCrossVolume
	}
	return ns.describe(id, at.Parent, api.OpLink, func(f api.Files) (api.Stat, error) { return f.Link(inner(id), innerPlace(at)) })
}

// alter is within, for a call that changes the entries of a folder.
func (ns *Namespace) alter(folder api.ObjectID, op api.Op, call func(*attachment) error) error {
	return ns.within(folder, op, func(a *attachment) error {
		err := call(a)
		if err == nil {
			a.graft.touch(folder)
		}
		return err
	})
}

// Unlink implements api.Files.
func (ns *Namespace) Unlink(at api.Place) error {
	return ns.alter(at.Parent, api.OpUnlink, func(a *attachment) error { return a.Unlink(innerPlace(at)) })
}

func (a *attachment) hasPoint(at api.Place) bool {
	stat, err := a.Lookup(at)
	return err == nil && stat.Kind == api.KindGraft
}

// Rmdir implements api.Files. It removes a graft point whatever its volume holds,
// and leaves that alone.
func (ns *Namespace) Rmdir(at api.Place) error {
	return ns.alter(at.Parent, api.OpRmdir, func(a *attachment) error {
		err := a.Rmdir(innerPlace(at))
		if errors.Is(err, api.ErrNotDir) && a.hasPoint(innerPlace(at)) {
			return a.Unlink(innerPlace(at))
		}
		return err
	})
}

func (ns *Namespace) hasGrafts() bool {
	ns.mu.RLock()
	defer ns.mu.RUnlock()
	return len(ns.grafts) > 1
}

// Rename implements api.Files. A graft point moves as a folder that is not empty.
func (ns *Namespace) Rename(from, to api.Place, mode api.RenameMode) error {
	if numberOf(from.Parent) != numberOf(to.Parent) {
		return api.ErrCrossVolume
	}
	return ns.alter(to.Parent, api.OpRename, func(a *attachment) error {
		from, to := innerPlace(from), innerPlace(to)
		if mode == api.RenameReplace && from != to && ns.hasGrafts() && a.hasPoint(to) {
			return fmt.Errorf("%w: it is a graft point", api.ErrNotEmpty)
		}
		err := a.Rename(from, to, mode)
		if errors.Is(err, api.ErrIsDir) && a.hasPoint(from) {
			if err = a.Rmdir(to); err == nil {
				err = a.Rename(from, to, api.RenameNoReplace)
			}
		}
		if err == nil {
			a.graft.touch(from.Parent)
		}
		return err
	})
}

// SetAttr implements api.Files.
func (ns *Namespace) SetAttr(id api.ObjectID, change api.AttrChange) (api.Stat, error) {
	if isTop(id) && change.Mtime != nil {
		err := ns.within(id, api.OpSetAttr, func(a *attachment) error {
			_, err := a.SetAttr(api.Root, api.AttrChange{Mtime: change.Mtime})
			if err == nil {
				a.graft.mtime.Store(int64(*change.Mtime))
			}
			return err
		})
		if err != nil {
			return api.Stat{}, err
		}
	}
	id = ns.attrOwner(id)
	return ns.describe(id, api.ObjectID{}, api.OpSetAttr, func(f api.Files) (api.Stat, error) { return f.SetAttr(inner(id), change) })
}

// onXattr hides a point's table.
func (ns *Namespace) onXattr(id api.ObjectID, name string, op api.Op, call func(api.Files, api.ObjectID) error) error {
	if isTop(id) && inTable(name) {
		return api.ErrNoAttr
	}
	id = ns.attrOwner(id)
	return ns.within(id, op, func(a *attachment) error { return call(a.Files, inner(id)) })
}

func inTable(xattr string) bool { return strings.HasPrefix(xattr, tablePrefix) }

// Xattr implements api.Files.
func (ns *Namespace) Xattr(id api.ObjectID, name string) (value []byte, err error) {
	err = ns.onXattr(id, name, api.OpXattr, func(f api.Files, id api.ObjectID) (err error) {
		value, err = f.Xattr(id, name)
		return err
	})
	return value, err
}

// ListXattrs implements api.Files.
func (ns *Namespace) ListXattrs(id api.ObjectID) (names []string, err error) {
	err = ns.onXattr(id, "", api.OpListXattrs, func(f api.Files, id api.ObjectID) (err error) {
		names, err = f.ListXattrs(id)
		return err
	})
	if isTop(id) {
		names = slices.DeleteFunc(names, inTable)
	}
	return names, err
}

// SetXattr implements api.Files.
func (ns *Namespace) SetXattr(id api.ObjectID, name string, value []byte, mode api.XattrMode) error {
	return ns.onXattr(id, name, api.OpSetXattr, func(f api.Files, id api.ObjectID) error { return f.SetXattr(id, name, value, mode) })
}

// RemoveXattr implements api.Files.
func (ns *Namespace) RemoveXattr(id api.ObjectID, name string) error {
	return ns.onXattr(id, name, api.OpRemoveXattr, func(f api.Files, id api.ObjectID) error { return f.RemoveXattr(id, name) })
}

// Sync implements api.Files. It syncs only the top volume, which must never wait for a graft.
func (ns *Namespace) Sync() error { return ns.top.Sync() }

// SyncFolder implements api.FolderSyncer, for the volume that the folder is in.
func (ns *Namespace) SyncFolder(id api.ObjectID) error {
	return ns.within(id, api.OpSync, func(a *attachment) error { return api.SyncFolder(a.Files, inner(id)) })
}

// Space implements api.Files, for the top volume.
func (ns *Namespace) Space() (api.Space, error) { return ns.top.Space() }

// Watch implements api.Files. Changes in a graft are reported only while it is
// attached, so its names and attributes may be cached for a moment only.
func (ns *Namespace) Watch(notice func([]api.Change)) (stop func()) {
	stopTop := ns.top.Watch(notice)
	ns.mu.Lock()
	defer ns.mu.Unlock()
	ns.watchers = append(slices.Clip(ns.watchers), &notice)
	return func() {
		stopTop()
		ns.mu.Lock()
		defer ns.mu.Unlock()
		ns.watchers = slices.DeleteFunc(slices.Clone(ns.watchers), func(w *func([]api.Change)) bool { return w == &notice })
	}
}

// forwardChanges passes on the changes in a graft.
func (g *graft) forwardChanges(changes []api.Change) {
	shown := slices.Clone(changes)
	for i, change := range changes {
		if shown[i].Object = g.outer(change.Object); change.Name != "" {
			g.touch(change.Object)
		}
	}
	g.ns.mu.RLock()
	watchers := g.ns.watchers
	g.ns.mu.RUnlock()
	for _, notice := range watchers {
		(*notice)(shown)
	}
}
