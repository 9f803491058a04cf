package api

import (
	"cmp"
	"slices"

	"ficus/vv"
)

// This file reads an object's concurrent versions. Every answer depends on the
// versions alone, so it is the same on every node.

// precedence ranks a rename over a removal, and both over a derived name.
func (n *Name) precedence() int {
	precedence := 0
	if !n.Derived {
		precedence += 2
	}
	if !n.Deleted {
		precedence++
	}
	return precedence
}

// outranks orders concurrent versions of a name.
func (n *Name) outranks(other *Name) bool {
	return cmp.Or(cmp.Compare(n.precedence(), other.precedence()), cmp.Compare(n.Rank, other.Rank), n.Stamp.Compare(other.Stamp)) > 0
}

// Links returns the winning version of each of o's names, deleted or not.
func (o *Object) Links() []*Name {
	links := make([]*Name, 0, len(o.Names))
	for i := range o.Names {
		name := &o.Names[i]
		if last := len(links) - 1; last < 0 || links[last].Link != name.Link {
			links = append(links, name)
		} else if name.outranks(links[last]) {
			links[last] = name
		}
	}
	return links
}

// Linked reports whether o has a name that is not deleted.
func (o *Object) Linked() bool {
	return slices.ContainsFunc(o.Links(), func(n *Name) bool { return !n.Deleted })
}

// Removal returns the highest-ranked tombstone among o's winning names, or nil.
func (o *Object) Removal() (latest *Name) {
	for _, name := range o.Links() {
		if name.Deleted && (latest == nil || name.outranks(latest)) {
			latest = name
		}
	}
	return latest
}

// listedIn reports whether c is in a list, under either of its stamps.
func (c *Content) listedIn(stamps []vv.Stamp) bool {
	return slices.Contains(stamps, c.Stamp) || !c.Alias.IsZero() && slices.Contains(stamps, c.Alias)
}

// outdated reports whether c is a copy of a version that has since been edited.
func (o *Object) outdated(c *Content) bool {
	return !c.Alias.IsZero() && slices.ContainsFunc(o.Contents, func(d Content) bool { return d.Ancestry.Has(c.Alias) })
}

// removed reports whether c was deleted by someone who had seen it: either one removal of the
// last name saw c, or every name was removed by someone who saw c.
func (o *Object) removed(c *Content) bool {
	var unlinks []*Name
	for i := range o.Names {
		if name := &o.Names[i]; c.listedIn(name.Covers) {
			return true
		} else if c.listedIn(name.Saw) {
			unlinks = append(unlinks, name)
		}
	}
	stillLinked := func(link vv.Stamp) bool {
		_, found := slices.BinarySearchFunc(unlinks, link, func(n *Name, link vv.Stamp) int { return vv.Stamp(n.Link).Compare(link) })
		return !found
	}
	return len(unlinks) > 0 && !o.Linked() && !slices.ContainsFunc(unlinks, func(n *Name) bool { return slices.ContainsFunc(n.Left, stillLinked) })
}

func (o *Object) contentsWhere(keep func(*Content) bool) []*Content {
	var kept []*Content
	for i := range o.Contents {
		if keep(&o.Contents[i]) {
			kept = append(kept, &o.Contents[i])
		}
	}
	return kept
}

// Siblings returns o's current, concurrent contents in stamp order. Several with different
// bytes are a conflict; none means that the file is removed.
func (o *Object) Siblings() []*Content {
	siblings := o.contentsWhere(func(c *Content) bool { return !o.outdated(c) && !o.removed(c) })
	if len(siblings) > 0 || !o.Linked() {
		return siblings
	}
	// A concurrent rename beat the removal, so the file keeps the contents that the renamers
	// had not seen removed.
	siblings = o.contentsWhere(func(c *Content) bool {
		return !o.outdated(c) && !slices.ContainsFunc(o.Names, func(n Name) bool { return !n.Deleted && c.listedIn(n.Covers) })
	})
	if len(siblings) > 0 {
		return siblings
	}
	return o.contentsWhere(func(*Content) bool { return true })
}

// Covered returns the contents that are obsolete: all that are not Siblings.
func (o *Object) Covered() []Content {
	siblings := o.Siblings()
	return filter(o.Contents, func(c *Content) bool { return !slices.Contains(siblings, c) })
}

// Claim is a place where an object should be shown, unless another object wins that name.
type Claim struct {
	Link  LinkID
	Place Place
	// Revived says that the name is deleted, but stays visible because of a concurrent edit
	// or, in a folder, a concurrently added entry.
	Revived bool
}

// Claims returns o's live names. A file that has none, but has a content that
// no removal covered, claims the name that its editor knew.
func (o *Object) Claims() []Claim {
	if o.Kind != KindDir && len(o.Contents) == 0 {
		return nil
	}
	var claims []Claim
	for _, name := range o.Links() {
		if !name.Deleted {
			claims = append(claims, Claim{Link: name.Link, Place: name.Place})
		}
	}
	if len(claims) > 0 {
		return claims
	}
	siblings := o.Siblings()
	if len(siblings) == 0 {
		return nil
	}
	edit := siblings[len(siblings)-1]
	claim := Claim{Place: edit.Place, Revived: true}
	if removal := o.Removal(); removal != nil {
		claim.Link = removal.Link
	}
	var sparing *Name
	for i := range o.Names {
		if name := &o.Names[i]; slices.Contains(name.Spared, edit.Stamp) && (sparing == nil || name.outranks(sparing)) {
			sparing, claim.Place = name, name.Place
		}
	}
	if claim.Place.IsZero() {
		return nil
	}
	return []Claim{claim}
}

// Folders lists the folders in which o could come to be shown, with repeats.
func (o *Object) Folders() []ObjectID {
	var folders []ObjectID
	for i := range o.Names {
		folders = append(folders, o.Names[i].Place.Parent)
	}
	for i := range o.Contents {
		if at := o.Contents[i].Place; !at.IsZero() {
			folders = append(folders, at.Parent)
		}
	}
	return folders
}

// Lineage returns c and its ancestors. It follows the path as well as the object: a file that
// was renamed over another descends from it.
func (o *Object) Lineage(c *Content) vv.Ancestry {
	lineage := vv.Ancestry{c.Stamp}
	if !c.Alias.IsZero() {
		lineage = append(lineage, c.Alias)
	}
	lineage = lineage.Join(c.Ancestry)
	for i := range o.Names {
		lineage = lineage.Join(o.Names[i].Replaces)
	}
	return lineage
}

// Attr returns the winning version of an attribute, or nil if it is not set.
func (o *Object) Attr(key AttrKey) *Attr {
	var winner *Attr
	for i := range o.Attrs {
		// Setting beats removing; after that, the highest stamp wins.
		if attr := &o.Attrs[i]; attr.Key == key && !attr.Deleted {
			winner = attr
		}
	}
	return winner
}

// Mtime returns the modification time of o as it is shown with content c, which
// is nil for a folder.
func (o *Object) Mtime(c *Content) Time {
	mtime, subject := o.Born, vv.Stamp{}
	if c != nil {
		mtime, subject = c.Mtime, c.Stamp
	}
	set := false
	for i := range o.Attrs {
		if attr := &o.Attrs[i]; attr.Key == AttrMtime && attr.For == subject && (!set || Time(attr.Number) > mtime) {
			mtime, set = Time(attr.Number), true
		}
	}
	return mtime
}

// Incomplete reports whether o lacks a record that every object of its kind
// has. Only collection takes such a record away.
func (o *Object) Incomplete() bool {
	if o.ID.Writer < FirstWriter {
		return false
	}
	return len(o.Names) == 0 || o.Attr(AttrMode) == nil || o.Kind != KindDir && len(o.Contents) == 0
}

// Outlives reports whether o has a version that could revive it after its other records were
// collected: an edit, or a rename by a user. It is true of every folder, because only the tree
// knows whether a folder has entries.
func (o *Object) Outlives() bool {
	return o.Kind == KindDir || len(o.Siblings()) > 0 || slices.ContainsFunc(o.Links(), func(n *Name) bool { return !n.Deleted && !n.Derived })
}

// WithPlaceholders fills in the records that o lacks with placeholders copied from donor.
// Names are copied as tombstones: they say where an update that arrived after collection
// belongs, and revive nothing by themselves.
func (o Object) WithPlaceholders(donor Object) Object {
	if !o.Incomplete() {
		return o
	}
	taken := Object{Kind: donor.Kind, Born: donor.Born}
	if len(o.Names) == 0 {
		for _, name := range donor.Links() {
			taken.Names = append(taken.Names, Name{Origin: name.Origin, Link: name.Link, Place: name.Place, From: name.From, Deleted: true, Derived: true})
		}
	}
	// A folder's derived name loses to its removal, even when that has been collected.
	if links := o.Links(); o.Kind == KindDir && len(links) > 0 && links[0].Derived && !links[0].Deleted {
		removal := *links[0]
		removal.Stamp, removal.Deleted, removal.Derived = vv.Stamp(o.ID), true, false
		taken.Names = []Name{removal}
	}
	if len(o.Contents) == 0 {
		taken.Contents = without(donor.Contents, donor.Covered())
		if len(taken.Contents) == 0 {
			taken.Contents = donor.Contents
		}
	}
	taken.Attrs = filter(donor.Attrs, func(attr *Attr) bool {
		return donor.Attr(attr.Key) == attr && !slices.ContainsFunc(o.Attrs, func(own Attr) bool { return own.Key == attr.Key })
	})
	return o.With(taken.WithOrigins(func(origin *Origin) { origin.StandIn = true }))
}

// WithoutPlaceholders returns o without its placeholders.
func (o Object) WithoutPlaceholders() Object {
	return o.Where(func(origin Origin) bool { return !origin.StandIn })
}

// HasPlaceholders reports whether any version of o is a placeholder.
func (o *Object) HasPlaceholders() bool {
	for origin := range o.Origins {
		if origin.StandIn {
			return true
		}
	}
	return false
}
