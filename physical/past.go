package physical

import (
	"maps"
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree"
)

// past is the tree as it was shown at some point in the log. It holds only what
// has changed since, and reads the rest from the present.
type past struct {
	replica *Replica
	// left gives, for each folder and name, the objects that were there and have gone.
	left map[api.ObjectID]map[string][]api.ObjectID
	// moved holds each object's places that it has left or come to since.
	moved map[placed]bool
	// was gives the event that holds what an object was, if it has changed since.
	was map[api.ObjectID]api.EventID
}

type placed struct {
	object api.ObjectID
	place  api.Place
}

// pastBefore returns the tree as it was before the first event that is recent.
func (r *Replica) pastBefore(recent func(api.Event) bool) (*past, error) {
	p := &past{replica: r, left: map[api.ObjectID]map[string][]api.ObjectID{}, moved: map[placed]bool{}, was: map[api.ObjectID]api.EventID{}}
	// A version that was thinned out gives way to the last one kept at its place.
	kept, reached := map[api.Place]api.EventID{}, false
	err := r.Events(0, func(event api.Event) bool {
		thinned := event.Gone.Kind != 0 && event.Gone.Kind != api.KindDir && len(event.Gone.Contents) == 0
		if reached = reached || recent(event); !reached {
			if len(event.Gone.Contents) > 0 {
				kept[event.Place] = event.ID
			}
			return true
		}
		if _, known := p.was[event.Object]; !known && thinned {
			p.was[event.Object] = kept[event.Place]
		} else if !known && event.Gone.Kind != 0 {
			p.was[event.Object] = event.ID
		}
		switch event.Kind {
		case api.Removed:
			p.leave(event.Object, event.Place)
		case api.Renamed:
			p.leave(event.Object, event.FromPlace)
			p.moved[placed{event.Object, event.Place}] = true
		case api.Created:
			p.moved[placed{event.Object, event.Place}] = true
		default:
		}
		return true
	})
	return p, err
}

// leave notes that an object was at a place, unless it had only come there since.
func (p *past) leave(id api.ObjectID, at api.Place) {
	if p.moved[placed{id, at}] {
		return
	}
	p.moved[placed{id, at}] = true
	if p.left[at.Parent] == nil {
		p.left[at.Parent] = map[string][]api.ObjectID{}
	}
	p.left[at.Parent][at.Name] = append(p.left[at.Parent][at.Name], id)
}

// entries returns what went by each name in some folders that were shown as one.
func (p *past) entries(dirs []api.ObjectID) (map[string][]api.ObjectID, error) {
	entries := map[string][]api.ObjectID{}
	for _, dir := range dirs {
		for after, more := "", true; more; {
			more = false
			err := p.replica.view(func(tx *tree.Tx) error {
				listed := 0
				return tx.List(dir, after, func(name string, row *tree.Row) bool {
					stayed := slices.ContainsFunc(row.Spots, func(s tree.Spot) bool { return s.Place.Name == name && !p.moved[placed{row.ID(), s.Place}] })
					if stayed && (!row.Private || row.Local) && !slices.Contains(entries[name], row.ID()) {
						entries[name] = append(entries[name], row.ID())
					}
					listed++
					after, more = name, listed == 1024
					return !more
				})
			})
			if err != nil && !isAbsence(err) {
				return nil, err
			}
		}
		for _, name := range slices.Sorted(maps.Keys(p.left[dir])) {
			entries[name] = append(entries[name], p.left[dir][name]...)
		}
	}
	return entries, nil
}

// object returns what an object was, with the content that it showed first. Its
// Kind is zero if history no longer says.
func (p *past) object(id api.ObjectID) (old api.Object, standing bool, err error) {
	err = p.replica.view(func(tx *tree.Tx) error {
		row := tx.Row(id)
		if standing = row.Visible(); standing {
			if old = *row.Object(); row.Side() != nil {
				old.Contents = []api.Content{*row.Side()}
			}
		}
		return nil
	})
	if eventID, changed := p.was[id]; changed && err == nil {
		var event api.Event
		event, err = p.replica.tree.Event(eventID)
		if old = event.Gone; old.Kind != api.KindDir && len(old.Contents) == 0 {
			old = api.Object{}
		}
	}
	return old, standing, err
}

// find returns what was at a path. A folder on the way that has been renamed since
// may go by its present name.
func (p *past) find(path string) ([]api.ObjectID, error) {
	found := []api.ObjectID{api.Root}
	for i, name := range names(path) {
		entries, err := p.entries(found)
		if err != nil {
			return nil, err
		}
		if len(entries[name]) == 0 {
			stat, err := p.replica.Lookup(api.Place{Parent: found[0], Name: name})
			if err != nil || stat.Kind != api.KindDir && i < len(names(path))-1 || !p.existed(stat.ID) {
				return nil, nil //nolint:nilerr // whatever the cause, it was not there
			}
			entries[name] = []api.ObjectID{stat.ID}
		}
		found = entries[name]
	}
	return found, nil
}

// existed reports whether an object that has come to its place since had another.
func (p *past) existed(id api.ObjectID) bool {
	for _, names := range p.left {
		for _, ids := range names {
			if slices.Contains(ids, id) {
				return true
			}
		}
	}
	return false
}
