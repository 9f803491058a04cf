package tree

import (
	"slices"
	"strings"
	"unicode/utf8"

	"ficus/api"
	"ficus/physical/internal/content"
	"ficus/vv"
)

// This file derives where one object is shown, and with which content.

const lostAndFoundName = "lost+found"

// changeRecords lets mutate alter the records that a row shows, and derives the rest.
// It reports whether other bytes are shown now. A folder's place is left to
// placeFolders, as it depends on the other folders that move with it.
func (tx *Tx) changeRecords(row *Row, mutate func()) (replaced bool) {
	for _, dentry := range row.Dentries {
		tx.markDirty(dentry.bucketKey())
	}
	return tx.changeNames(row, mutate)
}

// changeNames is change, settling only the buckets that the row enters or leaves.
func (tx *Tx) changeNames(row *Row, mutate func()) (replaced bool) {
	tx.edit(row)
	before := row.Content()
	mutate()
	row.Ctime = tx.time()
	if row.isDir() {
		return false
	}
	replaced = tx.chooseContent(row, before)
	tx.place(row)
	return replaced
}

// changeAttrs is change for attributes alone, which decide no place and no side.
func (tx *Tx) changeAttrs(row *Row, mutate func()) (replaced bool) {
	tx.edit(row)
	mutate()
	row.Ctime = tx.time()
	return false
}

// chooseContent goes on showing the side that was shown, or what became of it.
func (tx *Tx) chooseContent(row *Row, before *api.Content) (replaced bool) {
	object := row.Object()
	sides := object.Sides()
	if len(sides) == 0 {
		row.Shown, row.Stored = vv.Stamp{}, 0
		return before != nil
	}
	continues := func(c *api.Content) bool {
		return before != nil && (c.SameBytes(before) || c.Ancestry.Has(before.Stamp))
	}
	side := best(sides, func(c *api.Content) int {
		return score(c.Stamp == tx.dirty.show, c.Stamp == row.Shown, tx.isStored(c), continues(c), c.Author == tx.self)
	})
	if before != nil && !continues(side) {
		tx.dirty.mark(row.ID(), switchedContent)
	}
	for _, duplicate := range sides {
		if duplicate.SameBytes(side) {
			side = duplicate // the last, so that its times show everywhere
		}
	}
	row.Shown = side.Stamp
	if before != nil && before.SameBytes(side) {
		return false
	}
	var err error
	if row.Stored, err = content.Stored(tx.blobs(), side.Data); err != nil {
		row.Stored = side.Data.Size // only du looks at it; a read will report the fault
	}
	return true
}

// best returns the last of the options with the highest score.
func best[T *api.Content | *Row](options []T, scoreOf func(T) int) T {
	winner, top := options[0], -1
	for i := 0; len(options) > 1 && i < len(options); i++ {
		if s := scoreOf(options[i]); s >= top {
			winner, top = options[i], s
		}
	}
	return winner
}

// score ranks by the first criterion, then by the second, and so on.
func score(criteria ...bool) int {
	total := 0
	for _, met := range criteria {
		total = total<<1 | int(boolToInt(met))
	}
	return total
}

// isStored reports whether all the bytes of c are here.
func (tx *ViewTx) isStored(c *api.Content) bool {
	for _, ref := range c.Refs() {
		if ref.IsHole() {
			continue
		}
		has, err := tx.blobs().Has(ref.BlobID)
		if tx.fail(err); !has {
			return false
		}
	}
	return true
}

// newGeneration gives a file a new generation, and so a new kernel inode.
func (tx *Tx) newGeneration(row *Row) {
	tx.generation++
	row.Generation = tx.generation
}

// place enters a row in the buckets that its records claim.
func (tx *Tx) place(row *Row) {
	claims := row.Object().Claims()
	if row.isDir() {
		claims = row.folderClaims()
	}
	var dentries []Dentry
	for _, claim := range claims {
		dentry := Dentry{Claim: claim}
		if row.CycleBreak == movedToLostAndFound || !tx.Row(claim.Place.Parent).isParent() {
			dentry.Orphan = true
			dentry.Place = api.Place{Parent: api.Orphanage, Name: suffixed(claim.Place.Name, "-"+row.ID().String())}
		}
		dentry.Host = tx.Row(dentry.Place.Parent).hostID()
		dentries = append(dentries, dentry)
	}
	tx.setDentries(row, dentries)
}

// isParent reports whether the row is a folder that can be given a place.
func (r *Row) isParent() bool {
	return r.isDir() && (r.ID().Writer < api.FirstWriter || len(r.Object().Names) > 0)
}

// folderName returns the winning version of a folder's one name, or nil.
func (r *Row) folderName() *api.Name {
	if r.ID() == api.Orphanage {
		return &api.Name{Place: api.Place{Parent: api.Root, Name: lostAndFoundName}, Deleted: true}
	}
	if links := r.Object().Links(); r.isDir() && len(links) > 0 {
		return links[0]
	}
	return nil
}

// folderClaims shows a removed folder for as long as it has entries.
func (r *Row) folderClaims() []api.Claim {
	name := r.folderName()
	if name == nil || name.Deleted && r.Children == 0 && !r.KeptForLocals {
		return nil
	}
	claim := api.Claim{Place: name.Place, Revived: name.Deleted}
	if r.CycleBreak == moveUndone {
		claim.Place = name.From
	}
	return []api.Claim{claim}
}

func (tx *Tx) setDentries(row *Row, dentries []Dentry) {
	old := row.Dentries
	if slices.Equal(old, dentries) {
		return
	}
	tx.edit(row)
	left, taken := differing(old, dentries)
	for _, dentry := range left {
		if !slices.ContainsFunc(dentries, func(s Dentry) bool { return s.bucketKey() == dentry.bucketKey() }) {
			tx.leaveBucket(dentry.bucketKey(), row)
		}
	}
	row.Dentries = dentries
	for _, dentry := range taken {
		tx.enterBucket(dentry.bucketKey(), row)
	}
	if len(dentries) == 0 {
		row.Host, row.Parts = api.ObjectID{}, nil
	}
	// Additions come first, so that a revived folder does not blink out.
	for _, dentry := range taken {
		tx.countChild(dentry.Place.Parent, row, +1)
	}
	for _, dentry := range left {
		tx.countChild(dentry.Place.Parent, row, -1)
	}
}

// differing drops the dentries with which both lists begin or end.
func differing(a, b []Dentry) (_, _ []Dentry) {
	for len(a) > 0 && len(b) > 0 && a[0] == b[0] {
		a, b = a[1:], b[1:]
	}
	for len(a) > 0 && len(b) > 0 && a[len(a)-1] == b[len(b)-1] {
		a, b = a[:len(a)-1], b[:len(b)-1]
	}
	return a, b
}

func (tx *Tx) countChild(id api.ObjectID, child *Row, more int64) {
	parent := tx.Row(id)
	tx.edit(parent)
	parent.Children, parent.Locals = parent.Children+more, parent.Locals+more*boolToInt(child.Local)
	if parent.Children == 0 || parent.Children == more {
		tx.place(parent)
	}
}

func (tx *Tx) enterBucket(at api.Place, row *Row) {
	was := tx.markDirty(at)
	s, id := was, row.ID()
	switch {
	case slices.Contains(was.claimants(), id):
	case row.isDir():
		s.dirs = append(slices.Clip(s.dirs), id)
	case row.Private:
		if u := tx.dirty.names[at]; !s.private.IsZero() {
			u.displaced = append(u.displaced, s.private)
		}
		s.private = id
	default:
		s.files = append(slices.Clip(s.files), id)
	}
	tx.putBucket(at, was, s)
}

func (tx *Tx) leaveBucket(at api.Place, row *Row) {
	was := tx.markDirty(at)
	s, id := was, row.ID()
	if tx.dirty.names[at].file == id {
		tx.dirty.mark(id, wasShown)
	}
	s.dirs, s.files = dropID(s.dirs, id), dropID(s.files, id)
	if s.private == id {
		s.private = api.ObjectID{}
	}
	tx.putBucket(at, was, s)
}

func dropID(ids []api.ObjectID, id api.ObjectID) []api.ObjectID {
	return slices.DeleteFunc(slices.Clone(ids), func(e api.ObjectID) bool { return e == id })
}

// suffixed shortens name as far as needed, between characters, to fit a suffix.
func suffixed(name, suffix string) string {
	suffix = strings.NewReplacer("/", "_", "\x00", "_").Replace(suffix)
	if room := api.MaxName - len(suffix); len(name) > room {
		for back := 0; back < utf8.UTFMax-1 && room > 1 && !utf8.RuneStart(name[room]); back++ {
			room--
		}
		name = name[:room]
	}
	return name + suffix
}
