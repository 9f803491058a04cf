// Package ondemand pins and evicts files on a replica that stores only what it needs.
package ondemand

import (
	"errors"
	"slices"

	"ficus/api"
	"ficus/physical/internal/core"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/physical/internal/upkeep"
	"ficus/vv"
)

// Manager decides which files' bytes one on-demand replica keeps.
type Manager struct {
	replica *core.Replica
	upkeep  *upkeep.Volume
	usage   usage
}

// NewManager returns a replica's Manager. There must be only one for each replica.
func NewManager(replica *core.Replica, volume *upkeep.Volume) *Manager {
	return &Manager{replica: replica, upkeep: volume}
}

// Pins lists the pinned paths. The root's is empty.
func (m *Manager) Pins() (paths []string, err error) {
	err = m.replica.View(func(tx *view.Tx) error {
		paths = tx.Pins()
		return nil
	})
	return paths, err
}

// Pin keeps an object and all below it here from now on. Fill fetches it.
func (m *Manager) Pin(id api.ObjectID) error {
	if !m.replica.OnDemand() {
		return nil
	}
	err := m.replica.Update(kv.Relief, func(tx *tree.Tx) error {
		tx.Pin(id)
		return nil
	})
	return errors.Join(err, m.replica.Publish(), m.replica.Sync())
}

// Unpin undoes Pin for what is at a place, or with the zero place for the root. It
// reports whether that had a pin of its own.
func (m *Manager) Unpin(at api.Place) (found bool, err error) {
	err = m.replica.Update(kv.Relief, func(tx *tree.Tx) error {
		found = tx.Unpin(at)
		return nil
	})
	m.usage.outdated.Store(true)
	return found, errors.Join(err, m.replica.Publish(), m.replica.Sync())
}

// Holding describes the files at or below an object.
type Holding struct {
	// Versions are those that the shared files show.
	Versions []api.Content
	// Kept says that a pin keeps the object here, Stored that this replica has the bytes of all
	// the Versions, and Local that the object is local. Awaited counts the files with a version
	// that must be stored and is not.
	Kept, Stored, Local bool
	Awaited             int
}

// Holding seals open files, and describes the files at or below an object.
func (m *Manager) Holding(id api.ObjectID) (h Holding, err error) {
	if err := m.replica.Seal(); err != nil {
		return h, err
	}
	err = m.replica.View(func(tx *view.Tx) error {
		h.Kept, h.Stored, h.Local = tx.Pinned(tx.Row(id)), true, tx.Row(id).Local
		tx.WalkFiles(id, func(row *rowstore.Row) {
			if row.Lacking {
				h.Awaited++
			}
			if !row.Visible() || row.Private {
				return
			}
			if shown, err := tx.Lookup(row.Dentries[0].Place); err != nil || shown.ID() == row.ID() || shown.Content() == nil {
				h.Versions, h.Stored = append(h.Versions, *row.Content()), h.Stored && m.replica.Fetcher.Stores(row.Content().Refs()...)
			}
		})
		return nil
	})
	return h, err
}

// Unstored returns those of some versions whose bytes are not here.
func (m *Manager) Unstored(versions []vv.Stamp) ([]vv.Stamp, error) {
	knowledge := m.replica.Status().Knowledge
	ids, err := m.replica.Tree.ChangedSince(knowledge, knowledge.Before(versions))
	if err != nil {
		return nil, err
	}
	stored := map[vv.Stamp]bool{}
	err = m.replica.View(func(tx *view.Tx) error {
		for _, id := range ids {
			for _, version := range tx.Row(id).Known.Contents {
				stored[version.Stamp] = slices.Contains(versions, version.Stamp) && m.replica.Fetcher.Stores(version.Refs()...)
			}
		}
		return nil
	})
	return slices.DeleteFunc(slices.Clone(versions), func(s vv.Stamp) bool { return stored[s] }), err
}
