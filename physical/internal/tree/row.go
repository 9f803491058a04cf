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
	// Served, when set, holds the records that the tree shows instead: earlier
	// ones while a change is held back, or those of a private row.
	Served *api.Object
	// Private rows are SQLite's companions, unnamed files, and the Local ones that a
	// policy keeps on this node. Changes to them go to Served alone.
	Private, Local bool
	// Lacking says that the bytes of one of Known's sides are wanted and not stored.
	Lacking bool
	// Draft is a database's durable state that is not yet a version.
	Draft *Draft

	Spots      []Spot
	Shown      vv.Stamp // the side that is shown
	Generation api.Generation
	Ctime      api.Time
	Stored     int64 // bytes of the shown side that are not holes

	// Folders of one name are shown as one. The Host keeps the slots of all,
	// and lists the others as its Parts.
	Host     api.ObjectID
	Parts    []api.ObjectID
	Children int64 // spots whose parent is this folder
	Subdirs  int64 // slots of this host that show a folder
	Detour   detour

	Locals  int64    // children that are local
	Touched api.Time // when those last changed, which is no shared record
	Lingers bool     // it is removed, and shown for the sake of local work
}

// Draft is the bytes of a database between two versions.
type Draft struct {
	Data  api.Ref
	Mtime api.Time
}

// Spot is a claim that has been entered in a slot.
type Spot struct {
	api.Claim
	Host   api.ObjectID // of the claim's parent
	Orphan bool         // the claim had no place, and was given one in lost+found
}

func (s Spot) slot() api.Place { return api.Place{Parent: s.Host, Name: s.Place.Name} }

// ID returns the object's id.
func (r *Row) ID() api.ObjectID { return r.Known.ID }

// Object returns the records that the tree shows.
func (r *Row) Object() *api.Object {
	if r.Served != nil {
		return r.Served
	}
	return &r.Known
}

// Side returns the content that is shown, or nil.
func (r *Row) Side() *api.Content {
	contents := r.Object().Contents
	if i := slices.IndexFunc(contents, func(c api.Content) bool { return c.Stamp == r.Shown }); i >= 0 {
		return &contents[i]
	}
	return nil
}

func (r *Row) kind() api.Kind { return r.Known.Kind }

func (r *Row) isDir() bool { return r.kind() == api.KindDir }

// Visible reports whether the object has a place in the tree.
func (r *Row) Visible() bool { return len(r.Spots) > 0 || r.ID() == api.Root }

func (r *Row) host() api.ObjectID {
	if r.Host.IsZero() {
		return r.ID()
	}
	return r.Host
}

// spotsIn returns the row's spots in one slot: two links can have one name.
func (r *Row) spotsIn(slot api.Place) []Spot {
	return slices.DeleteFunc(slices.Clone(r.Spots), func(s Spot) bool { return s.slot() != slot })
}

func (r *Row) empty() bool {
	return r.Known.IsEmpty() && r.Served == nil && len(r.Spots) == 0 && r.Children == 0 && r.Subdirs == 0
}

func (r *Row) pending() bool {
	if r.Private {
		return len(r.Spots) == 0 || r.contested()
	}
	return r.Lacking || r.inFlux() || r.Known.HasStandIns()
}

// inFlux reports whether the row shows anything but what is known.
func (r *Row) inFlux() bool {
	return !r.Private && (r.Served != nil || r.Draft != nil)
}

func (r *Row) astray() bool {
	return r.Detour != noDetour || slices.ContainsFunc(r.Spots, func(s Spot) bool { return s.Orphan })
}

func (r *Row) garbage() bool {
	return len(deadLinks(&r.Known)) > 0 || !r.Known.IsEmpty() && r.Known.Incomplete()
}

// tombstones leaves out a deleted name that is shown: to the user it is live.
func (r *Row) tombstones() int64 {
	if len(r.Spots) > 0 && r.Spots[0].Revived {
		return 0
	}
	return int64(len(deadLinks(&r.Known)))
}

// standInHead is a stamp that nobody knows, so stand-ins are news to every peer.
var standInHead = vv.Stamp{Writer: api.FirstWriter - 1, Counter: 1}

// heads returns each writer's latest stamp among the known versions.
func (r *Row) heads() vv.Vector {
	var heads vv.Vector
	for origin := range r.Known.Origins {
		if origin.StandIn {
			origin.Stamp = standInHead
		}
		heads = heads.With(origin.Stamp)
	}
	return heads
}

// Refs lists the content that the row keeps alive.
func (r *Row) Refs() []api.Ref {
	var refs []api.Ref
	for _, object := range []*api.Object{&r.Known, r.Served} {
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
