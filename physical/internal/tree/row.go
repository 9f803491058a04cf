package tree

import (
	"slices"

	"ficus/api"
	"ficus/vv"
)

// Row is all that a replica stores about one object.
type Row struct {
	// Known holds the merged records, which are what peers get.
	Known api.Object
	// Published, when set, holds the records that the tree shows instead: earlier
	// ones while a change is deferred, or those of a private row.
	Published *api.Object
	// Private rows are SQLite's sidecars, unnamed files, and the Local ones that a
	// policy keeps on this node. Changes to them go to Published alone.
	Private, Local bool
	// Lacking says that the bytes of one of Known's sides are wanted and not stored.
	Lacking bool
	// Draft is a database's durable state that is not yet a version.
	Draft *Draft

	Dentries   []Dentry
	Shown      vv.Stamp // the side that is shown
	Generation api.Generation
	Ctime      api.Time
	Stored     int64 // bytes of the shown side that are not holes

	// Folders of one name are shown as one. The Host keeps the buckets of all,
	// and lists the others as its Parts.
	Host       api.ObjectID
	Parts      []api.ObjectID
	Children   int64 // dentries whose parent is this folder
	Subdirs    int64 // buckets of this host that show a folder
	CycleBreak CycleBreak

	Locals        int64    // children that are local
	Touched       api.Time // when those last changed, which is no shared record
	KeptForLocals bool     // it is removed, and shown for the sake of local work
}

// Draft is the bytes of a database between two versions.
type Draft struct {
	Data  api.Ref
	Mtime api.Time
}

// Dentry is a claim that has been entered in a bucket.
type Dentry struct {
	api.Claim
	Host   api.ObjectID // of the claim's parent
	Orphan bool         // the claim had no place, and was given one in lost+found
}

func (s Dentry) bucketKey() api.Place { return api.Place{Parent: s.Host, Name: s.Place.Name} }

// ID returns the object's id.
func (r *Row) ID() api.ObjectID { return r.Known.ID }

// Object returns the records that the tree shows.
func (r *Row) Object() *api.Object {
	if r.Published != nil {
		return r.Published
	}
	return &r.Known
}

// Content returns the content that is shown, or nil.
func (r *Row) Content() *api.Content {
	contents := r.Object().Contents
	if i := slices.IndexFunc(contents, func(c api.Content) bool { return c.Stamp == r.Shown }); i >= 0 {
		return &contents[i]
	}
	return nil
}

func (r *Row) kind() api.Kind { return r.Known.Kind }

func (r *Row) isDir() bool { return r.kind() == api.KindDir }

// Visible reports whether the object has a place in the tree.
func (r *Row) Visible() bool { return len(r.Dentries) > 0 || r.ID() == api.Root }

func (r *Row) hostID() api.ObjectID {
	if r.Host.IsZero() {
		return r.ID()
	}
	return r.Host
}

// dentriesIn returns the row's dentries in one bucket: two links can have one name.
func (r *Row) dentriesIn(key api.Place) []Dentry {
	return slices.DeleteFunc(slices.Clone(r.Dentries), func(s Dentry) bool { return s.bucketKey() != key })
}

func (r *Row) isEmpty() bool {
	return r.Known.IsEmpty() && r.Published == nil && len(r.Dentries) == 0 && r.Children == 0 && r.Subdirs == 0
}

func (r *Row) isPending() bool {
	if r.Private {
		return len(r.Dentries) == 0 || r.revivedByPeer()
	}
	return r.Lacking || r.hasUnpublished() || r.Known.HasStandIns()
}

// hasUnpublished reports whether the row shows anything but what is known.
func (r *Row) hasUnpublished() bool {
	return !r.Private && (r.Published != nil || r.Draft != nil)
}

func (r *Row) isDisplaced() bool {
	return r.CycleBreak != noCycleBreak || slices.ContainsFunc(r.Dentries, func(s Dentry) bool { return s.Orphan })
}

func (r *Row) hasGarbage() bool {
	return len(deadLinks(&r.Known)) > 0 || !r.Known.IsEmpty() && r.Known.Incomplete()
}

// tombstones leaves out a deleted name that is shown: to the user it is live.
func (r *Row) tombstones() int64 {
	if len(r.Dentries) > 0 && r.Dentries[0].Revived {
		return 0
	}
	return int64(len(deadLinks(&r.Known)))
}

// placeholderHead is a stamp that nobody knows, so placeholders are news to every peer.
var placeholderHead = vv.Stamp{Writer: api.FirstWriter - 1, Counter: 1}

// heads returns each writer's latest stamp among the known versions.
func (r *Row) heads() vv.Vector {
	var heads vv.Vector
	for origin := range r.Known.Origins {
		if origin.StandIn {
			origin.Stamp = placeholderHead
		}
		heads = heads.With(origin.Stamp)
	}
	return heads
}

// Refs lists the content that the row keeps alive.
func (r *Row) Refs() []api.Ref {
	var refs []api.Ref
	for _, object := range []*api.Object{&r.Known, r.Published} {
		for i := 0; object != nil && i < len(object.Contents); i++ {
			refs = append(refs, object.Contents[i].Refs()...)
		}
	}
	if r.Draft != nil {
		refs = append(refs, r.Draft.Data)
	}
	return refs
}

// blankRow stands for an object of which nothing is stored.
func blankRow(id api.ObjectID) *Row {
	row := &Row{Known: api.Object{ID: id}}
	if id == api.Root || id == api.Orphanage {
		row.Known.Kind = api.KindDir
	}
	return row
}
