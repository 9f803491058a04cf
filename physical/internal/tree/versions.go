package tree

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/vv"
)

// Initial is what an object holds from the start.
type Initial struct {
	Data   api.Ref
	Mtime  *api.Time
	Xattrs map[string][]byte

	Sidecars []api.Sidecar
}

// AddObject adds an object, and checks nothing.
func (tx *Tx) AddObject(at api.Place, spec api.Spec, initial Initial, scope Visibility) *rowstore.Row {
	origin := tx.OriginFor(&rowstore.Row{Private: scope != Shared})
	row := tx.NewRow(api.ObjectID(origin.Stamp), spec.Kind)
	if scope != Shared {
		published := row.Known
		row.Private, row.Local, row.Published = true, scope == Local, &published
	}
	add := api.Object{Attrs: []api.Attr{{Origin: origin, Key: api.AttrMode, Number: int64(spec.Mode)}}}
	if spec.Owner != api.Mounter {
		add.Attrs = append(add.Attrs, api.Attr{Origin: origin, Key: api.AttrOwner, Number: int64(spec.Owner)})
	}
	if spec.Group != api.Mounter {
		add.Attrs = append(add.Attrs, api.Attr{Origin: origin, Key: api.AttrGroup, Number: int64(spec.Group)})
	}
	if !at.IsZero() {
		add.Names = []api.Name{{Origin: origin, Place: at, Replaces: tx.Tree.Saves.Inherit(at, tx.Time()).Fold(tx.Collected)}}
	}
	mtime := tx.Time()
	if initial.Mtime != nil {
		mtime = *initial.Mtime
	}
	if !row.IsDir() {
		add.Contents = []api.Content{{
			Origin: origin, Data: initial.Data, Target: spec.Target, Device: spec.Device, Mtime: mtime, Place: at,
			Database: scope == Shared && (len(initial.Sidecars) > 0 || tx.IsDatabase(initial.Data)), Companions: initial.Sidecars,
		}}
	} else if initial.Mtime != nil {
		add.Attrs = append(add.Attrs, api.Attr{Origin: origin, Key: api.AttrMtime, Number: int64(mtime)})
	}
	tx.NewGeneration(row)
	tx.ReplaceVersions(row, api.Object{}, add)
	tx.PlaceRow(row)
	return row
}

// ResolutionStamp returns a content's Alias: a second stamp, hashed from its parents and its bytes.
// Replicas that resolve one conflict in the same way thus get the same alias.
func ResolutionStamp(parents []vv.Stamp, result *api.Content) vv.Stamp {
	input := vv.EncodeStamps(slices.SortedFunc(slices.Values(parents), vv.Stamp.Compare))
	for _, ref := range result.Refs() {
		input = binary.BigEndian.AppendUint64(append(input, ref.Hash[:]...), uint64(ref.Size))
	}
	sum := sha256.Sum256(append(input, result.Target...))
	return vv.Stamp{Writer: max(vv.Writer(binary.BigEndian.Uint64(sum[:])), api.FirstWriter), Counter: 1}
}

// ReplaceVersions replaces the versions in drop with those in add, and reports whether other
// bytes are shown now. Deferred versions stay, and so end up concurrent with the new ones.
func (tx *Tx) ReplaceVersions(row *rowstore.Row, drop, add api.Object) (replaced bool) {
	change := tx.ChangeRecords
	if n := len(row.Dentries); n > 1 && row.Dentries[0].BucketKey() != row.Dentries[n-1].BucketKey() &&
		len(row.Object().Contents) == 1 && len(drop.Contents)+len(add.Contents) == 0 {
		change = tx.changeNames // its other links, which may be many, are unaffected
	}
	if len(drop.Names)+len(add.Names)+len(drop.Contents)+len(add.Contents) == 0 {
		change = tx.changeAttrs
	}
	return change(row, func() {
		if row.Published != nil {
			published := row.Published.Without(drop).With(add)
			row.Published = &published
		}
		if !row.Private {
			row.Known = row.Known.Without(drop).With(add)
		}
		if !row.Private && row.Published != nil && row.Known.Outlives() {
			row.Known = row.Known.WithPlaceholders(*row.Published)
		}
	})
}

// NamesOf returns the versions of the given dentries' links.
func NamesOf(object *api.Object, dentries []rowstore.Dentry) []api.Name {
	return slices.DeleteFunc(slices.Clone(object.Names), func(n api.Name) bool {
		return !slices.ContainsFunc(dentries, func(s rowstore.Dentry) bool { return s.Link == n.Link })
	})
}

// stampsOf lists the stamps and aliases of contents. A tombstone refers to them by both.
func stampsOf(contents ...*api.Content) []vv.Stamp {
	var stamps []vv.Stamp
	for _, c := range contents {
		if stamps = append(stamps, c.Stamp); !c.Alias.IsZero() {
			stamps = append(stamps, c.Alias)
		}
	}
	return stamps
}

// CoveredStamps lists what a new version of a name must cover: whatever is covered
// already, which would otherwise come back.
func CoveredStamps(object *api.Object) []vv.Stamp {
	var stamps []vv.Stamp
	for _, c := range object.Covered() {
		stamps = append(stamps, stampsOf(&c)...)
	}
	return stamps
}

// MoveLinks gives the links of some dentries a new live version, made from template.
func (tx *Tx) MoveLinks(row *rowstore.Row, dentries []rowstore.Dentry, template api.Name) {
	object := row.Object()
	drop := api.Object{Names: NamesOf(object, dentries)}
	template.Origin, template.Covers = tx.OriginFor(row), CoveredStamps(object)
	for _, old := range drop.Names {
		template.Replaces = template.Replaces.Join(old.Replaces)
	}
	template.Replaces = template.Replaces.Fold(tx.Collected)
	tx.KeepForLocals(row, false)
	var add api.Object
	for _, dentry := range dentries {
		template.Link = dentry.Link
		if row.IsDir() && dentry.Place != template.Place {
			template.From = dentry.Place
		}
		add.Names = append(add.Names, template)
	}
	tx.ReplaceVersions(row, drop, add)
}

// AddVersion stamps next and puts it in place of the contents in drop. With show, it becomes
// the shown sibling.
func (tx *Tx) AddVersion(row *rowstore.Row, drop api.Object, next api.Content, show bool) api.Content {
	if tx.supersedeTombstones(row); tx.wouldBranch(row, next.Ancestry) {
		tx.Writer = 0 // take a fresh writer
	}
	// Ancestry that was inherited from a file's name can include a sibling that this write does
	// not replace. Leave out that sibling's alias, or a merge would drop it as replaced.
	staying := row.Known.Without(drop).Contents
	next.Ancestry = slices.DeleteFunc(slices.Clone(next.Ancestry), func(s vv.Stamp) bool {
		return slices.ContainsFunc(staying, func(c api.Content) bool { return !c.Alias.IsZero() && vv.Ancestry{s}.Has(c.Alias) })
	})
	next.Origin, next.Ancestry = tx.OriginFor(row), next.Ancestry.Fold(tx.Collected)
	for _, attr := range row.Object().Attrs {
		if slices.ContainsFunc(drop.Contents, func(c api.Content) bool { return c.Stamp == attr.For }) {
			drop.Attrs = append(drop.Attrs, attr)
		}
	}
	if show {
		tx.Dirty.Show = next.Stamp
	}
	if tx.ReplaceVersions(row, drop, api.Object{Contents: []api.Content{next}}) {
		tx.NewGeneration(row)
	}
	return next
}

// wouldBranch reports whether this writer has a version of the file that is not
// in the given ancestry. A vector cannot hold two branches by one writer.
func (tx *Tx) wouldBranch(row *rowstore.Row, ancestry vv.Ancestry) bool {
	elsewhere := func(s vv.Stamp) bool { return s.Writer == tx.Writer && !ancestry.Has(s) }
	rows := []*rowstore.Row{row}
	if row.Visible() {
		rows = append(rows, tx.FileRows(rowstore.DropID(tx.Bucket(row.Dentries[0].BucketKey()).Files, row.ID()))...)
	}
	return !row.Private && slices.ContainsFunc(rows, func(row *rowstore.Row) bool {
		return slices.ContainsFunc(row.Known.Contents, func(c api.Content) bool {
			return elsewhere(c.Stamp) || slices.ContainsFunc(c.Ancestry, elsewhere)
		})
	})
}
