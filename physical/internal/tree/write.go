package tree

import (
	"slices"

	"ficus/api"
	"ficus/vv"
)

// Handle is what an open file remembers, so that its writes make sense whatever
// has happened to the object since.
type Handle struct {
	ID         api.ObjectID
	Generation api.Generation
	// Base is the version that the handle's bytes continue.
	Base api.Content
	// Place and Path are where the file was last shown: Path has its records,
	// then those of the folders above it.
	Place api.Place
	Path  []api.Object
}

// Handle opens the side that a row shows.
func (r *Row) Handle() Handle {
	return Handle{ID: r.ID(), Generation: r.Generation, Base: *r.Content()}
}

// Remember notes where a file is shown, before a merge might take that away.
func (tx *Tx) Remember(h *Handle) {
	row := tx.Row(h.ID)
	if !row.Visible() {
		return
	}
	h.Place, h.Path = row.Dentries[0].Place, nil
	for ; len(row.Dentries) > 0; row = tx.Row(row.Dentries[0].Place.Parent) {
		h.Path = append(h.Path, *row.Object())
	}
}

// restorePlaceholders brings back, as placeholders, what was collected of a handle's path.
func (tx *Tx) restorePlaceholders(h *Handle) {
	var dirs []*Row
	for _, saved := range h.Path[min(1, len(h.Path)):] {
		if dir := tx.Row(saved.ID); dir.Known.Incomplete() {
			tx.changeRecords(dir, func() { dir.Known = dir.Known.Completed(saved) })
			dirs = append(dirs, dir)
		}
	}
	if len(dirs) > 0 {
		tx.placeFolders(dirs)
	}
	if row := tx.Row(h.ID); len(h.Path) > 0 && row.Known.Incomplete() {
		saved := h.Path[0]
		saved.Contents = nil // the write brings its own
		tx.edit(row)
		row.Known = row.Known.Completed(saved)
	}
}

// Write seals a handle's bytes as a version, which becomes its Base. A database's
// bytes become its draft instead, which SealDatabase publishes.
func (tx *Tx) Write(h *Handle, data api.Ref, mtime api.Time, run vv.Stamp) error {
	row := tx.Row(h.ID)
	current := row.Generation == h.Generation && row.Content() != nil
	next := api.Content{Data: data, Mtime: mtime, Run: run}
	switch {
	case row.Private && current:
		tx.putVersion(row, h, next)
	case current && row.Visible() && (row.Draft != nil || row.Content().Database || tx.isDatabase(data)):
		tx.edit(row)
		row.Draft, row.Ctime = &Draft{Data: data, Mtime: mtime}, tx.time()
	case current && row.Visible() && row.Content().SameBytes(&next):
		return tx.SetAttr(row, api.AttrChange{Mtime: &mtime})
	default:
		tx.restorePlaceholders(h)
		if row.kind() == 0 {
			return errLostRow(h.ID)
		}
		next.Database = tx.isDatabase(data)
		tx.putVersion(row, h, next)
	}
	return tx.err
}

// putVersion replaces a handle's base, and every duplicate of it, with next.
func (tx *Tx) putVersion(row *Row, h *Handle, next api.Content) {
	if row.Visible() && !row.Private {
		tx.materializeFolder(tx.Row(row.Dentries[0].Place.Parent), shared)
		tx.materializeAliases(row)
	}
	object, base, dentries := row.Object(), h.Base, row.Dentries
	current := row.Content() != nil && row.Generation == h.Generation
	next.Place, next.Ancestry = h.Place, object.Lineage(&base)
	if len(dentries) > 0 {
		next.Place = dentries[0].Place
	}
	drop := api.Object{Contents: slices.Clone(object.Covered())}
	for i := range object.Contents {
		if c := &object.Contents[i]; c.SameBytes(&base) {
			next.Ancestry = next.Ancestry.Join(object.Lineage(c))
			drop.Contents = append(drop.Contents, *c)
		}
	}
	// Where it is itself a hidden duplicate, the user has another file in front of them.
	shownAt := slices.DeleteFunc(slices.Clone(dentries), func(s Dentry) bool { return row.Private || tx.bucket(s.bucketKey()).files[0] != row.ID() })
	h.Base = tx.addVersion(row, drop, next, current)
	if side := row.Content(); side != nil && side.SameBytes(&h.Base) && (current || len(dentries) == 0) {
		row.Generation = h.Generation
	}
	for _, dentry := range shownAt {
		tx.tombstoneDuplicates(dentry.bucketKey(), row.kind(), &base, row.ID())
	}
	if current && len(shownAt) > 0 {
		tx.tombstoneNewDuplicates(row, &next)
	}
	if len(dentries) > 0 && dentries[0].Revived && !dentries[0].Orphan && row.Dentries[0].Place != dentries[0].Place {
		tx.materialize(row, dentries[0])
	}
}

// tombstoneNewDuplicates follows a write that may have made a file equal to another of the
// same name. The hidden one goes, or its attributes could be the ones shown.
func (tx *Tx) tombstoneNewDuplicates(row *Row, written *api.Content) {
	for _, dentry := range row.Dentries {
		if files := tx.bucket(dentry.bucketKey()).files; len(files) > 1 {
			if shown := tx.Row(files[0]); shown.kind() == row.kind() && shown.Content().SameBytes(written) {
				tx.tombstoneDuplicates(dentry.bucketKey(), row.kind(), written, shown.ID())
			}
		}
	}
}

// addVersion stamps next and puts it in place of the contents in drop.
func (tx *Tx) addVersion(row *Row, drop api.Object, next api.Content, show bool) api.Content {
	if tx.supersedeTombstones(row); tx.wouldBranch(row, next.Ancestry) {
		tx.writer = 0
	}
	// Ancestry that came along the path can name a side that this write does not
	// replace. Naming its alias would outdate it.
	staying := row.Known.Without(drop).Contents
	next.Ancestry = slices.DeleteFunc(slices.Clone(next.Ancestry), func(s vv.Stamp) bool {
		return slices.ContainsFunc(staying, func(c api.Content) bool { return !c.Alias.IsZero() && vv.Ancestry{s}.Has(c.Alias) })
	})
	next.Origin, next.Ancestry = tx.originFor(row), next.Ancestry.Fold(tx.collected)
	for _, attr := range row.Object().Attrs {
		if slices.ContainsFunc(drop.Contents, func(c api.Content) bool { return c.Stamp == attr.For }) {
			drop.Attrs = append(drop.Attrs, attr)
		}
	}
	if show {
		tx.dirty.show = next.Stamp
	}
	if tx.replaceVersions(row, drop, api.Object{Contents: []api.Content{next}}) {
		tx.newGeneration(row)
	}
	return next
}

// wouldBranch reports whether this writer has a version of the file that is not
// in the given ancestry. A vector cannot hold two branches by one writer.
func (tx *Tx) wouldBranch(row *Row, ancestry vv.Ancestry) bool {
	elsewhere := func(s vv.Stamp) bool { return s.Writer == tx.writer && !ancestry.Has(s) }
	rows := []*Row{row}
	if row.Visible() {
		rows = append(rows, tx.fileRows(dropID(tx.bucket(row.Dentries[0].bucketKey()).files, row.ID()))...)
	}
	return !row.Private && slices.ContainsFunc(rows, func(row *Row) bool {
		return slices.ContainsFunc(row.Known.Contents, func(c api.Content) bool {
			return elsewhere(c.Stamp) || slices.ContainsFunc(c.Ancestry, elsewhere)
		})
	})
}
