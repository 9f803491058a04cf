package rowstore

import (
	"slices"
	"strings"

	"ficus/api"
	"ficus/vv"
)

// Row is all that a replica stores about one object.
type Row struct {
	// Known holds every record merged so far. Peers are sent these.
	Known api.Object
	// Published, when set, holds the records that the tree shows instead of Known: the earlier
	// ones while a peer's change is deferred, or those of a private row.
	Published *api.Object
	// Changes to a Private row go to Published alone, so peers never hear of them. It is an
	// SQLite sidecar, an unnamed file, or an object that a policy keeps Local to this node.
	Private, Local bool
	// Lacking says that the bytes of one of Known's siblings must be stored here, and are not yet.
	Lacking bool
	// Draft is a database's durable state that is not yet a version.
	Draft *Draft
	// Equivalent, when set, is the database and journals that programs see in place of the shown
	// version. It holds the same commits, as after a reader's checkpoint, and so is no update.
	Equivalent *api.Content

	Dentries    []Dentry // where the object is shown
	Shown       vv.Stamp // the sibling that is shown
	Generation  api.Generation
	Ctime       api.Time
	StoredBytes int64 // bytes of the shown sibling that are not holes

	// Folders with one name are shown as their union. One of them, the host, keeps the buckets
	// of all and lists the others in Parts. Those others point to it with Host.
	Host       api.ObjectID
	Parts      []api.ObjectID
	Children   int64 // dentries whose parent is this folder
	Subdirs    int64 // buckets of this host that show a folder
	CycleBreak CycleBreak

	Locals        int64    // children that are local
	LocalMtime    api.Time // when they last changed; kept out of the shared mtime
	KeptForLocals bool     // a peer removed the folder, but local work keeps it shown
}

// Draft is the bytes of a database between two versions. Replace it, never modify it.
type Draft struct {
	Data  api.Ref
	Mtime api.Time
	// Journaled says that a sidecar had one of SQLite's headers, so that this is a database.
	Journaled bool
	// Committed says that the programs which have it open have made a version of it.
	Committed bool
	// Attached lists the databases whose drafts share a transaction with this one.
	Attached []api.ObjectID
}

// Dentry is one place at which an object is shown: a claim that has been entered in a bucket.
type Dentry struct {
	api.Claim
	Host   api.ObjectID // the host of the claim's parent folder
	Orphan bool         // the claim had no valid place, so it is in lost+found
}

// BucketKey returns the place of the bucket that holds the dentry.
func (s Dentry) BucketKey() api.Place { return api.Place{Parent: s.Host, Name: s.Place.Name} }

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

// Held returns the bytes that stand for the shown content on this node, or nil.
func (r *Row) Held() *api.Content {
	if r.Equivalent != nil {
		return r.Equivalent
	}
	return r.Content()
}

func (r *Row) Kind() api.Kind { return r.Known.Kind }

func (r *Row) IsDir() bool { return r.Kind() == api.KindDir }

// Visible reports whether the object has a place in the tree.
func (r *Row) Visible() bool { return len(r.Dentries) > 0 || r.ID() == api.Root }

// HostID returns the folder that keeps this folder's buckets. Outside a union that is itself.
func (r *Row) HostID() api.ObjectID {
	if r.Host.IsZero() {
		return r.ID()
	}
	return r.Host
}

// DentriesIn returns the row's dentries in one bucket: two links can have one name.
func (r *Row) DentriesIn(key api.Place) []Dentry {
	return slices.DeleteFunc(slices.Clone(r.Dentries), func(s Dentry) bool { return s.BucketKey() != key })
}

// IsEmpty reports whether the row holds nothing that needs storing.
func (r *Row) IsEmpty() bool {
	return r.Known.IsEmpty() && r.Published == nil && len(r.Dentries) == 0 && r.Children == 0 && r.Subdirs == 0
}

// IsPending reports whether apply.Publish has work to do on the row.
func (r *Row) IsPending() bool {
	if r.Private {
		return len(r.Dentries) == 0 || r.RevivedByPeer()
	}
	return r.Lacking || r.HasUnpublished() || r.Known.HasPlaceholders()
}

// HasUnpublished reports whether a shared row shows something other than Known.
func (r *Row) HasUnpublished() bool {
	return !r.Private && (r.Published != nil || r.Draft != nil)
}

func (r *Row) isDisplaced() bool {
	return r.CycleBreak != NoCycleBreak || slices.ContainsFunc(r.Dentries, func(s Dentry) bool { return s.Orphan })
}

func (r *Row) hasGarbage() bool {
	return len(DeadLinks(&r.Known)) > 0 || !r.Known.IsEmpty() && r.Known.Incomplete()
}

// tombstones counts the row's deleted names. A revived row has none: to the user it is live.
func (r *Row) tombstones() int64 {
	if len(r.Dentries) > 0 && r.Dentries[0].Revived {
		return 0
	}
	return int64(len(DeadLinks(&r.Known)))
}

// placeholderHead is the stamp under which placeholders are indexed. No knowledge covers it,
// so they are sent to every peer.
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
	if r.Equivalent != nil {
		refs = append(refs, r.Equivalent.Refs()...)
	}
	return refs
}

// BlankRow returns the row of an object of which nothing is stored.
func BlankRow(id api.ObjectID) *Row {
	row := &Row{Known: api.Object{ID: id}}
	if id == api.Root || id == api.LostAndFound {
		row.Known.Kind = api.KindDir
	}
	return row
}

// CycleBreak says where a folder is shown when its move would close a cycle.
type CycleBreak uint8

const (
	NoCycleBreak CycleBreak = iota // where its name says
	MoveUndone                     // where it was before the move
	MovedToLostAndFound
)

// FirstPlace returns the place of the row's first dentry, or zero if it has none, as for the root.
func (r *Row) FirstPlace() api.Place {
	if len(r.Dentries) == 0 {
		return api.Place{}
	}
	return r.Dentries[0].Place
}

func (r *Row) isGraftPoint() bool { return r.Kind() == api.KindGraft && r.Visible() }

// IsSidecar reports whether the row is private but not local: an SQLite sidecar or an unnamed file.
func (r *Row) IsSidecar() bool { return r.Private && !r.Local }

// SidecarIs reports whether the row is a sidecar with the given suffix.
func (r *Row) SidecarIs(suffix string) bool {
	return r.IsSidecar() && strings.HasSuffix(r.FirstPlace().Name, suffix)
}

// hostsLocals reports whether a shared folder has local entries.
func (r *Row) hostsLocals() bool { return r.Locals > 0 && !r.Local }

const LostAndFoundName = "lost+found"

// IsParent reports whether the row can hold entries: it is a built-in folder, or a folder with
// a name, even a deleted one.
func (r *Row) IsParent() bool {
	return r.IsDir() && (r.ID().Writer < api.FirstWriter || len(r.Object().Names) > 0)
}

// FolderName returns the winning version of a folder's one name, or nil.
func (r *Row) FolderName() *api.Name {
	if r.ID() == api.LostAndFound {
		return &api.Name{Place: api.Place{Parent: api.Root, Name: LostAndFoundName}, Deleted: true}
	}
	if links := r.Object().Links(); r.IsDir() && len(links) > 0 {
		return links[0]
	}
	return nil
}

// FolderClaims returns the place that a folder claims. A removed folder claims its old place
// for as long as it has entries, or is kept for local work.
func (r *Row) FolderClaims() []api.Claim {
	name := r.FolderName()
	if name == nil || name.Deleted && r.Children == 0 && !r.KeptForLocals {
		return nil
	}
	claim := api.Claim{Place: name.Place, Revived: name.Deleted}
	if r.CycleBreak == MoveUndone {
		claim.Place = name.From
	}
	return []api.Claim{claim}
}

// TrimCommon returns both lists without their common prefix and suffix.
func TrimCommon(a, b []Dentry) (_, _ []Dentry) {
	for len(a) > 0 && len(b) > 0 && a[0] == b[0] {
		a, b = a[1:], b[1:]
	}
	for len(a) > 0 && len(b) > 0 && a[len(a)-1] == b[len(b)-1] {
		a, b = a[:len(a)-1], b[:len(b)-1]
	}
	return a, b
}

// DeadLinks returns a dentry without a place for each removed name.
func DeadLinks(object *api.Object) (dead []Dentry) {
	if !slices.ContainsFunc(object.Names, func(n api.Name) bool { return n.Deleted }) {
		return nil
	}
	for _, link := range object.Links() {
		if link.Deleted {
			dead = append(dead, Dentry{Claim: api.Claim{Link: link.Link}})
		}
	}
	return dead
}

// IsDerived reports whether a dentry comes from a merge rule, and not from the row's own records.
func (r *Row) IsDerived(dentry Dentry) bool {
	return r.ID() != api.LostAndFound && (dentry.Revived || dentry.Orphan || r.CycleBreak != NoCycleBreak)
}

// Mtime returns this row's modification time. A union shows the latest among its parts.
func (r *Row) Mtime() api.Time {
	mtime := r.Object().Mtime(r.Content())
	if r.LocalMtime != 0 {
		return max(mtime, r.LocalMtime)
	}
	return mtime
}

// RevivedByPeer reports whether a peer has revived an object that was shared once, and is now local.
func (r *Row) RevivedByPeer() bool {
	if !r.Local || r.Known.IsEmpty() {
		return false
	}
	return len(r.Known.Claims()) > 0 || r.Children > r.Locals
}

// HeadPrefix begins the keys of the attributes that hold a unit's heads. See package units.
const HeadPrefix = "h:"

// IsHead reports whether an attribute is part of a unit's head, and so nothing that users see.
func IsHead(attr api.Attr) bool { return strings.HasPrefix(string(attr.Key), HeadPrefix) }

// WithoutHeads leaves a folder's other attributes.
func WithoutHeads(attrs []api.Attr) []api.Attr {
	if !slices.ContainsFunc(attrs, IsHead) {
		return attrs
	}
	return slices.DeleteFunc(slices.Clone(attrs), IsHead)
}
