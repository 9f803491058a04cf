package tree

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/content"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// This file derives where one object is shown, and with which content.

// ChangeRecords runs mutate, which alters a row's records, and then derives the row's shown
// content and dentries. It reports whether other bytes are shown now. A folder's place is left
// to PlaceFolders, as it depends on the other folders that move with it.
func (tx *Tx) ChangeRecords(row *rowstore.Row, mutate func()) (replaced bool) {
	for _, dentry := range row.Dentries {
		tx.MarkDirty(dentry.BucketKey())
	}
	return tx.changeNames(row, mutate)
}

// changeNames is like ChangeRecords, but dirties only the buckets that the row enters or leaves.
func (tx *Tx) changeNames(row *rowstore.Row, mutate func()) (replaced bool) {
	tx.Edit(row)
	before := row.Content()
	mutate()
	row.Ctime = tx.Time()
	if row.IsDir() {
		return false
	}
	replaced = tx.ChooseContent(row, before)
	tx.PlaceRow(row)
	return replaced
}

// changeAttrs is like ChangeRecords for attributes alone, which affect neither place nor content.
func (tx *Tx) changeAttrs(row *rowstore.Row, mutate func()) (replaced bool) {
	tx.Edit(row)
	mutate()
	row.Ctime = tx.Time()
	return false
}

// ChooseContent picks the sibling that a row shows. It prefers the one just written, then the
// one shown before, then a stored one, then a successor of before. It reports whether other
// bytes are shown now.
func (tx *Tx) ChooseContent(row *rowstore.Row, before *api.Content) (replaced bool) {
	object := row.Object()
	sides := object.Siblings()
	if len(sides) == 0 {
		row.Shown, row.StoredBytes, row.Equivalent = vv.Stamp{}, 0, nil
		return before != nil
	}
	continues := func(c *api.Content) bool {
		return before != nil && (c.SameBytes(before) || c.Ancestry.Has(before.Stamp))
	}
	side := best(sides, func(c *api.Content) int {
		return score(c.Stamp == tx.Dirty.Show, c.Stamp == row.Shown, tx.IsStored(c), continues(c), c.Author == tx.Self)
	})
	if before != nil && !continues(side) {
		tx.Dirty.mark(row.ID(), switchedContent)
	}
	for _, duplicate := range sides {
		if duplicate.SameBytes(side) {
			side = duplicate // always the last, so that every replica shows the same times
		}
	}
	row.Shown = side.Stamp
	if before != nil && before.SameBytes(side) {
		return false
	}
	row.Equivalent = nil
	var err error
	if row.StoredBytes, err = content.Stored(tx.Blobs(), side.Data); err != nil {
		row.StoredBytes = side.Data.Size // only du looks at it; a read will report the fault
	}
	return true
}

// best returns the last of the options with the highest score.
func best[T *api.Content | *rowstore.Row](options []T, scoreOf func(T) int) T {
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
		total = total<<1 | int(rowstore.BoolToInt(met))
	}
	return total
}

// NewGeneration gives a file a new generation, and so a new kernel inode.
func (tx *Tx) NewGeneration(row *rowstore.Row) {
	tx.Generation++
	row.Generation = tx.Generation
}

// PlaceRow enters a row in the buckets that its records claim.
func (tx *Tx) PlaceRow(row *rowstore.Row) {
	claims := row.Object().Claims()
	if row.IsDir() {
		claims = row.FolderClaims()
	}
	var dentries []rowstore.Dentry
	for _, claim := range claims {
		dentry := rowstore.Dentry{Claim: claim}
		if row.CycleBreak == rowstore.MovedToLostAndFound || !tx.Row(claim.Place.Parent).IsParent() {
			dentry.Orphan = true
			dentry.Place = api.Place{Parent: api.LostAndFound, Name: view.Suffixed(claim.Place.Name, "-"+row.ID().String())}
		}
		dentry.Host = tx.Row(dentry.Place.Parent).HostID()
		dentries = append(dentries, dentry)
	}
	tx.SetDentries(row, dentries)
}

// SetDentries replaces a row's dentries, and updates the buckets and the parents' counts.
func (tx *Tx) SetDentries(row *rowstore.Row, dentries []rowstore.Dentry) {
	old := row.Dentries
	if slices.Equal(old, dentries) {
		return
	}
	tx.Edit(row)
	left, taken := rowstore.TrimCommon(old, dentries)
	for _, dentry := range left {
		if !slices.ContainsFunc(dentries, func(s rowstore.Dentry) bool { return s.BucketKey() == dentry.BucketKey() }) {
			tx.leaveBucket(dentry.BucketKey(), row)
		}
	}
	row.Dentries = dentries
	for _, dentry := range taken {
		tx.enterBucket(dentry.BucketKey(), row)
	}
	if len(dentries) == 0 {
		row.Host, row.Parts = api.ObjectID{}, nil
	}
	// Count additions first, so that a revived folder is never empty, and so hidden, in between.
	for _, dentry := range taken {
		tx.countChild(dentry.Place.Parent, row, +1)
	}
	for _, dentry := range left {
		tx.countChild(dentry.Place.Parent, row, -1)
	}
}

func (tx *Tx) countChild(id api.ObjectID, child *rowstore.Row, more int64) {
	parent := tx.Row(id)
	tx.Edit(parent)
	parent.Children, parent.Locals = parent.Children+more, parent.Locals+more*rowstore.BoolToInt(child.Local)
	if parent.Children == 0 || parent.Children == more {
		tx.PlaceRow(parent)
	}
}

func (tx *Tx) enterBucket(at api.Place, row *rowstore.Row) {
	was := tx.MarkDirty(at)
	s, id := was, row.ID()
	switch {
	case slices.Contains(was.Claimants(), id):
	case row.IsDir():
		s.Dirs = append(slices.Clip(s.Dirs), id)
	case row.Private:
		if dirty := tx.Dirty.names[at]; !s.Private.IsZero() {
			dirty.displaced = append(dirty.displaced, s.Private)
		}
		s.Private = id
	default:
		s.Files = append(slices.Clip(s.Files), id)
	}
	tx.putBucket(at, was, s)
}

func (tx *Tx) leaveBucket(at api.Place, row *rowstore.Row) {
	was := tx.MarkDirty(at)
	s, id := was, row.ID()
	if tx.Dirty.names[at].file == id {
		tx.Dirty.mark(id, wasShown)
	}
	s.Dirs, s.Files = rowstore.DropID(s.Dirs, id), rowstore.DropID(s.Files, id)
	if s.Private == id {
		s.Private = api.ObjectID{}
	}
	tx.putBucket(at, was, s)
}
