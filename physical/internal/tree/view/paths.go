package view

import (
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
)

// AllPlaces lists the places that a row's shown records claim, then those that Known claims. A
// place that is not about to change appears twice.
func AllPlaces(row *rowstore.Row) []api.Place {
	var all []api.Place
	for _, claim := range slices.Concat(row.Object().Claims(), row.Known.Claims()) {
		all = append(all, claim.Place)
	}
	return all
}

// Steps returns the path from the root to a place, in the form that policies are matched against.
func (tx *Tx) Steps(at api.Place, isDir bool) (path []api.Step) {
	for {
		dir := tx.Row(tx.Row(at.Parent).HostID())
		step := api.Step{Folder: dir.ID(), Parts: dir.Parts, Name: at.Name, IsDir: isDir, Strict: IsStrict(tx, dir), Repository: isRepository(tx, dir)}
		if path = append(path, step); len(dir.Dentries) == 0 {
			slices.Reverse(path)
			return path
		}
		at, isDir = dir.Dentries[0].Place, true
	}
}

// PathOf returns the path at which a row is shown, or "" if it has none.
func (tx *Tx) PathOf(row *rowstore.Row) string {
	if len(row.Dentries) == 0 {
		return ""
	}
	return tx.Path(row.Dentries[0].Place)
}

// Path returns the path of a place, from the root. It works in removed folders too.
func (tx *Tx) Path(at api.Place) string {
	names := []string{at.Name}
	// Removed folders can form a cycle.
	for at.Parent != api.Root && len(names) < 4*api.MaxDepth {
		dir := tx.Row(at.Parent)
		if len(dir.Dentries) > 0 {
			at = dir.Dentries[0].Place
		} else if e := tx.Edits[dir.ID()]; e != nil && len(e.Was.Dentries) > 0 {
			at = e.Was.Dentries[0].Place
		} else if name := dir.FolderName(); name != nil {
			at = name.Place
		} else {
			at = api.Place{Parent: api.Root, Name: rowstore.LostAndFoundName}
		}
		names = append(names, at.Name)
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}

// Location says where an object is shown or, if nowhere, where it was.
type Location struct {
	Parents []api.ObjectID
	// Parts are the folders of the object's union, in id order, or else just the object.
	Parts []api.ObjectID
}

// Locate returns a row's parent folders and the parts of its union.
func (tx *Tx) Locate(row *rowstore.Row) Location {
	host := tx.Row(row.HostID())
	w := Location{Parts: append([]api.ObjectID{host.ID()}, host.Parts...)}
	slices.SortFunc(w.Parts, api.ObjectID.Compare)
	for _, dentry := range host.Dentries {
		w.Parents = append(w.Parents, dentry.Host)
	}
	if names := row.Known.Names; len(w.Parents) == 0 && len(names) > 0 {
		w.Parents = append(w.Parents, names[len(names)-1].Place.Parent)
	}
	return w
}
