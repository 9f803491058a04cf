package units

import (
	"cmp"
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/vv"
)

// This file takes merged records apart. A side is the versions that its head has seen:
//
//	base    f = v1        g = v1
//	A       f = v2                      head A has seen v1 and v2
//	B                     g = v3        head B has seen v1 and v3
//	merged  f = v2        g = v3
//
// The merge has dropped f's v1, which B still shows. So B's side is incomplete until B writes
// that version again under a new stamp. Then any replica can show either side.

// Records returns what a side shows of a pending row. They are incomplete if the merge has
// dropped one of the side's versions, and its holder has not written it again yet.
func (u *Unit) Records(side *Head, row *rowstore.Row) (records api.Object, complete bool) {
	known := row.Known.WithoutPlaceholders()
	if u.MergesByFile(row) {
		return known, true
	}
	// What was made outside all sides is on each: an untracked file, before git was told of it.
	id := vv.Stamp(row.ID())
	records = known.Where(func(o api.Origin) bool { return side.Seen.Has(o.Stamp) || !u.IsOnASide(id) && !u.IsOnASide(o.Stamp) })
	records = withoutReplaced(records)
	if row.ID() != api.Root && !side.Seen.Has(id) && len(records.Names)+len(records.Contents) == 0 {
		return u.withOutsideLinks(api.Object{ID: row.ID(), Kind: row.Kind(), Born: known.Born}, row), true
	}
	records = u.withCommon(records, row)
	for _, name := range known.Names {
		if side.Seen.Has(cmp.Or(vv.Stamp(name.Link), id)) && !slices.ContainsFunc(records.Names, func(n api.Name) bool { return n.Link == name.Link }) {
			return records, false
		}
	}
	return records, !records.Incomplete() || len(records.Names) > 0 && !records.Linked()
}

// Held returns what a replica that holds a side goes on showing of a pending row.
func (u *Unit) Held(row *rowstore.Row) api.Object {
	shown := withoutReplaced(*row.Object())
	if u.MergesByFile(row) {
		return row.Known.WithoutPlaceholders()
	} else if row.ID() != api.Root && len(shown.Names) == 0 {
		return u.withOutsideLinks(shown, row)
	}
	return u.withCommon(shown, row)
}

// IsOnASide reports whether some head has seen an update. Those of an older peer are on none.
func (u *Unit) IsOnASide(stamp vv.Stamp) bool {
	return slices.ContainsFunc(u.Heads, func(head *Head) bool { return head.Seen.Has(stamp) })
}

// MergesByFile reports whether a row is in a work tree that the other heads only looked at. What
// they changed there was not tracked on their side, and must not give way.
func (u *Unit) MergesByFile(row *rowstore.Row) bool {
	if u.State != Outdone || !u.inWorkTree[row.ID()] {
		return false
	}
	// Such a head may also have written versions again. Those keep their times, unlike a later edit.
	return !slices.ContainsFunc(u.Heads, func(head *Head) bool {
		return head.Restamped && head != u.Sides[0] && !slices.ContainsFunc(row.Known.Contents, func(c api.Content) bool {
			return c.Author == head.Author && c.Time > head.Latest.Time && !u.Sides[0].Seen.Has(c.Stamp)
		})
	})
}

// withOutsideLinks gives a side the names that a file has outside the unit, which are on all sides.
func (u *Unit) withOutsideLinks(records api.Object, row *rowstore.Row) api.Object {
	links := u.outside[row.ID()]
	if len(links) == 0 {
		return records
	}
	known := row.Known.WithoutPlaceholders()
	isOutside := func(name api.Name) bool { return slices.Contains(links, name.Link) }
	if len(records.Names)+len(records.Contents) == 0 {
		records.Contents, records.Attrs = known.Contents, OrdinaryAttrs(known.Attrs)
	}
	records.Names = slices.DeleteFunc(slices.Clone(records.Names), isOutside)
	return records.With(api.Object{Names: slices.DeleteFunc(slices.Clone(known.Names), func(name api.Name) bool { return !isOutside(name) })})
}

// withCommon adds the records that all sides share: the times of folders, and the name and the
// attributes of the unit's own folder. Only its removal belongs to a side.
func (u *Unit) withCommon(records api.Object, row *rowstore.Row) api.Object {
	if !row.IsDir() {
		return u.withOutsideLinks(records, row)
	}
	own, known := slices.Contains(u.Folders, row.ID()), row.Known.WithoutPlaceholders()
	isCommon := func(a api.Attr) bool {
		return a.Key == api.AttrMtime || own && !rowstore.IsHead(a) && a.Key != replacedKey
	}
	common := api.Object{Attrs: slices.DeleteFunc(slices.Clone(known.Attrs), func(a api.Attr) bool { return !isCommon(a) })}
	records.Attrs = slices.DeleteFunc(slices.Clone(records.Attrs), func(a api.Attr) bool {
		return isCommon(a) && slices.ContainsFunc(common.Attrs, func(other api.Attr) bool { return other.Key == a.Key })
	})
	if live := slices.DeleteFunc(slices.Clone(known.Names), func(n api.Name) bool { return n.Deleted }); own && len(live) > 0 && (len(records.Names) == 0 || records.Linked()) {
		records.Names = live
	}
	return records.With(common)
}

// InWorkTree reports whether a pending row lies outside git's own folder.
func (u *Unit) InWorkTree(row *rowstore.Row) bool { return u.inWorkTree[row.ID()] }

// replacedKey names the attribute that lists versions which its side has replaced, and which stay
// among the records only for another side.
const replacedKey api.AttrKey = "k"

// MarkReplaced returns that attribute for some versions.
func MarkReplaced(kept api.Object, origin api.Origin) api.Attr {
	var ids api.Object
	for _, name := range kept.Names {
		ids.Names = append(ids.Names, api.Name{Origin: api.Origin{Stamp: name.Stamp}, Link: name.Link})
	}
	for _, content := range kept.Contents {
		ids.Contents = append(ids.Contents, api.Content{Origin: api.Origin{Stamp: content.Stamp}})
	}
	for _, attr := range kept.Attrs {
		ids.Attrs = append(ids.Attrs, api.Attr{Origin: api.Origin{Stamp: attr.Stamp}, Key: attr.Key})
	}
	return api.Attr{Origin: origin, Key: replacedKey, Bytes: string(ids.Encode(nil))}
}

func withoutReplaced(records api.Object) api.Object {
	for _, attr := range records.Attrs {
		if attr.Key == replacedKey {
			records = records.Without(new(api.Decoder).Object([]byte(attr.Bytes))).Without(api.Object{Attrs: []api.Attr{attr}})
		}
	}
	return records
}

// OrdinaryAttrs leaves out heads, and the marks of replaced versions.
func OrdinaryAttrs(attrs []api.Attr) []api.Attr {
	return slices.DeleteFunc(slices.Clone(attrs), func(a api.Attr) bool { return rowstore.IsHead(a) || a.Key == replacedKey })
}
