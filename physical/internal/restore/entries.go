package restore

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// This file lists a folder as it was at the past time.

// claim is a name that an object had at the past time.
type claim struct {
	placed
	now     present
	shownAs string // the name under which it is listed now
}

// claims lists the wanted names in some folders: the present ones, less those that came since,
// plus those that left.
func (p *past) claims(dirs []api.ObjectID, wanted func(name string) bool) (claims []claim, err error) {
	for _, dir := range dirs {
		for after, more := "", true; more && err == nil; more = after != "" {
			err = p.replica.View(func(tx *view.Tx) error {
				after = view.Children(tx, dir, after, func(child view.Child) {
					if wanted(child.Name) || wanted(child.ShownAs) {
						claims = append(claims, claim{placed{child.Row.ID(), api.Place{Parent: dir, Name: child.Name}}, presentOf(child.Row), child.ShownAs})
					}
				})
				return nil
			})
		}
	}
	if err = cmp.Or(err, p.readLog()); err != nil {
		return nil, err
	}
	claims = slices.DeleteFunc(claims, func(c claim) bool { _, moved := p.arrivedFirst[c.placed]; return moved })
	for _, dir := range dirs {
		for _, from := range p.left[dir] {
			if wanted(from.place.Name) {
				now, err := p.look(from.object)
				if err != nil {
					return nil, err
				}
				claims = append(claims, claim{placed: from, now: now})
			}
		}
	}
	return claims, p.readLog()
}

// entries returns the past entries with the wanted names, in the union of some folders.
func (p *past) entries(dirs []api.ObjectID, wanted func(name string) bool) (map[string]*entry, error) {
	claims, err := p.claims(dirs, wanted)
	if err != nil {
		return nil, err
	}
	slices.SortStableFunc(claims, func(a, b claim) int { return a.object.Compare(b.object) })
	entries, files, fileClaims := map[string]*entry{}, map[string]*entry{}, map[string]*claim{}
	for i := range claims {
		c, name := &claims[i], claims[i].place.Name
		old, err := p.rewind(c.object, c.place, c.now)
		switch other := entries[name]; {
		case err != nil:
			return nil, err
		case old.isDir() && other != nil && other.isDir():
			other.unite(old)
		case old.isDir(), old.Local && other == nil:
			entries[name] = old
		case files[name] == nil || p.rank(c, dirs) > p.rank(fileClaims[name], dirs):
			files[name], fileClaims[name] = old, c
		}
	}
	for name, file := range files {
		if entries[name] != nil {
			name = p.alias(fileClaims[name], dirs, file.Content.Author)
		}
		if entries[name] == nil {
			entries[name] = file
		}
	}
	return entries, nil
}

// alias returns the name under which a file was shown, when another object had its real name.
func (p *past) alias(c *claim, dirs []api.ObjectID, author api.MemberID) string {
	for _, dir := range dirs {
		if alias := p.aliases[api.Place{Parent: dir, Name: c.place.Name}]; alias != "" {
			return alias
		}
	}
	if c.shownAs != "" && c.shownAs != c.place.Name {
		return c.shownAs
	}
	return p.replica.Tree.ConflictName(c.place.Name, author)
}

// rank is highest for the file that was shown, among those that claimed one name.
func (p *past) rank(c *claim, dirs []api.ObjectID) int {
	switch {
	case slices.ContainsFunc(dirs, func(dir api.ObjectID) bool { return p.shown[api.Place{Parent: dir, Name: c.place.Name}] == c.object }):
		return 2
	case c.shownAs != "":
		return 1
	}
	return 0
}

// unite adds a folder with a higher id to a union.
func (e *entry) unite(part *entry) {
	e.ids, e.Mtime, e.Local = append(e.ids, part.ids...), max(e.Mtime, part.Mtime), e.Local && part.Local
	if part.Xattrs != nil {
		xattrs := maps.Clone(part.Xattrs)
		maps.Copy(xattrs, e.Xattrs)
		e.Xattrs = xattrs
	}
}

// find returns the past entries along a path, the root first, or nil if there were none. An
// object that has been renamed since may be given by its present name.
func (p *past) find(names []string) ([]*entry, error) {
	root, err := p.object(api.Root, api.Place{})
	way := []*entry{root}
	for i := 0; err == nil && i < len(names); i++ {
		var entries map[string]*entry
		// Match prefixes, as an alias begins with the file's real name.
		if entries, err = p.entries(way[i].ids, func(name string) bool { return name != "" && strings.HasPrefix(names[i], name) }); err != nil {
			break
		}
		next := entries[names[i]]
		if next == nil {
			next, err = p.renamed(names[:i+1])
		}
		if next == nil || !next.isDir() && i < len(names)-1 {
			return nil, err
		}
		way = append(way, next)
	}
	return way, err
}

// renamed returns the past state of the object at a present path, or nil if it was made since.
func (p *past) renamed(names []string) (*entry, error) {
	var found placed
	err := p.replica.View(func(tx *view.Tx) error {
		if row, at := walk(tx, names); row != nil && p.existed(row) {
			found = placed{row.ID(), at}
		}
		return nil
	})
	if err != nil || found.object.IsZero() {
		return nil, err
	}
	return p.object(found.object, found.place)
}

// walk returns what is at a present path, or nil.
func walk(tx *view.Tx, names []string) (row *rowstore.Row, at api.Place) {
	row = tx.Row(api.Root)
	for i := 0; row != nil && i < len(names); i++ {
		at = api.Place{Parent: row.ID(), Name: names[i]}
		row, _ = tx.Lookup(at) // the transaction keeps any failure of the store
	}
	return row, at
}
