package core

import (
	"errors"
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree/view"
)

func names(path string) []string {
	return strings.FieldsFunc(path, func(r rune) bool { return r == '/' })
}

// IsAbsence reports whether err says that a path does not exist.
func IsAbsence(err error) bool {
	return errors.Is(err, api.ErrNotFound) || errors.Is(err, api.ErrNotDir)
}

// Find returns what is at a path from the root. The place is zero for the root, and
// is set even if only the last name is missing.
func (r *Replica) Find(path string) (at api.Place, stat api.Stat, err error) {
	stat, err = r.Stat(api.Root)
	for _, name := range names(path) {
		if err != nil {
			return api.Place{}, api.Stat{}, err
		}
		at = api.Place{Parent: stat.ID, Name: name}
		stat, err = r.Lookup(at)
	}
	return at, stat, err
}

// MakeFolder returns the folder at a path, after making it and those above it if
// they are missing.
func (r *Replica) MakeFolder(path string) (id api.ObjectID, created bool, err error) {
	id = api.Root
	for _, name := range names(path) {
		at := api.Place{Parent: id, Name: name}
		stat, err := r.Lookup(at)
		if created = errors.Is(err, api.ErrNotFound); created {
			stat, err = r.Outside().Create(at, api.Spec{Kind: api.KindDir, Mode: 0o755, Owner: api.Mounter, Group: api.Mounter})
		}
		if err == nil && stat.Kind != api.KindDir {
			err = api.ErrNotDir
		}
		if err != nil {
			return id, false, err
		}
		id = stat.ID
	}
	return id, created, nil
}

// GraftPoints lists the graft points that are shown, in id order.
func (r *Replica) GraftPoints() (ids []api.ObjectID, err error) {
	err = r.View(func(tx *view.Tx) error {
		ids = tx.GraftPoints()
		return nil
	})
	return ids, err
}

// PathOf returns the path at which an object is shown.
func (r *Replica) PathOf(id api.ObjectID) (path string, err error) {
	err = r.View(func(tx *view.Tx) error {
		row := tx.Row(id)
		if len(row.Dentries) == 0 {
			return api.ErrNotFound
		}
		path = tx.Path(row.Dentries[0].Place)
		return nil
	})
	return path, err
}

// IsLocal reports whether an object never leaves this node. If its row cannot be read, it says yes.
func (r *Replica) IsLocal(id api.ObjectID) (local bool) {
	err := r.View(func(tx *view.Tx) error {
		local = tx.Row(id).Private
		return nil
	})
	return local || err != nil
}

// Steps returns the path from the root to a place, which may be vacant, as policies match it.
func (r *Replica) Steps(at api.Place, isDir bool) (path []api.Step, err error) {
	err = r.View(func(tx *view.Tx) error {
		path = tx.Steps(at, isDir)
		return nil
	})
	return path, err
}

// Whereabouts returns an object's parent folders and the parts of its union.
func (r *Replica) Whereabouts(id api.ObjectID) (w view.Location, err error) {
	err = r.View(func(tx *view.Tx) error {
		w = tx.Locate(tx.Row(id))
		return nil
	})
	return w, err
}
