package physical

import (
	"errors"
	"strings"

	"ficus/api"
)

func names(path string) []string {
	return strings.FieldsFunc(path, func(r rune) bool { return r == '/' })
}

func isAbsence(err error) bool {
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
