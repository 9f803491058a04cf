// Package units finds the folders whose files make sense only together, and tells apart the
// sides of a conflict in one. It changes nothing. docs/internals/units.md has the design.
//
// Every change in a unit replaces a Head, which is an attribute of the unit's folder. So
// concurrent changes anywhere inside leave two heads. Each head says which updates its side
// shows, so any replica can take the merged records apart again.
package units

import (
	"cmp"
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/physical/internal/tree/rowpb"
	"ficus/physical/internal/tree/rowstore"
	"ficus/vv"
)

// Kind says why a folder is a unit. The numbers are stored and sent.
type Kind uint8

// The kinds.
const (
	Declared Kind = iota // by a policy
	Known                // as a program's folder, in which every change counts
	LevelDB              // or RocksDB
	BareGit
	WorkTree // the folder that holds a .git folder
	Ended    // it was recognised once, and is now used for something else
	Badger
)

func (k Kind) isGit() bool { return k == BareGit || k == WorkTree }

// Head is the latest state of one side of a unit.
type Head struct {
	api.Origin
	Kind Kind
	// Policy declared the unit. While it stands, the folder stays one wherever it is moved.
	Policy api.PolicyID
	// Seen covers every update in the unit that this side shows, or has replaced.
	Seen vv.Vector
	// Changes has the side's last real changes, and Edits its last edits of a git work tree.
	// A program that only looks, and rewrites some files as it does, moves neither.
	Changes, Edits vv.Vector
	// Latest is the head of the last real change or edit. Users know the side by it.
	Latest api.Origin
	// Restamped says that its holder has heard of another side, and written again what that dropped.
	Restamped bool
}

// Covers reports whether other has no real change or edit that h has not seen.
func (h *Head) Covers(other *Head) bool {
	return h.Seen.Covers(other.Changes) && h.Seen.Covers(other.Edits)
}

// Attrs encodes a head. A long vector takes several attributes, with one stamp.
func (h *Head) Attrs() (attrs []api.Attr) {
	value, _ := proto.Marshal(&rowpb.Head{ // it has no text that could be invalid
		Kind: uint32(h.Kind), Policy: uint64(h.Policy), Seen: vv.EncodeStamps(h.Seen), Changes: vv.EncodeStamps(h.Changes), Edits: vv.EncodeStamps(h.Edits),
		Latest: api.EncodeStamp(h.Latest.Stamp), LatestAuthor: uint64(h.Latest.Author), LatestTime: int64(h.Latest.Time), Restamped: h.Restamped,
	})
	for part := range slices.Chunk(value, api.MaxXattrValue) {
		key := firstKey
		if len(attrs) > 0 {
			key = api.AttrKey(fmt.Sprintf("%s%02d", rowstore.HeadPrefix, len(attrs)))
		}
		attrs = append(attrs, api.Attr{Origin: h.Origin, Key: key, Bytes: string(part)})
	}
	return attrs
}

const firstKey api.AttrKey = rowstore.HeadPrefix + "00"

// HasHeads reports whether a folder's records have any head.
func HasHeads(object *api.Object) bool { return slices.ContainsFunc(object.Attrs, rowstore.IsHead) }

// HeadAttrs returns the attributes that hold a folder's heads.
func HeadAttrs(object *api.Object) api.Object {
	return api.Object{Attrs: slices.DeleteFunc(slices.Clone(object.Attrs), func(a api.Attr) bool { return !rowstore.IsHead(a) })}
}

// decodeHead makes of a malformed value a side that shows nothing of the others.
func decodeHead(object *api.Object, origin api.Origin) *Head {
	var value []byte
	for _, attr := range object.Attrs {
		if attr.Stamp == origin.Stamp && rowstore.IsHead(attr) {
			value = append(value, attr.Bytes...)
		}
	}
	var m rowpb.Head
	d := api.Decoder{Err: proto.Unmarshal(value, &m)}
	head := &Head{
		Origin: origin, Kind: Kind(m.GetKind()), Policy: api.PolicyID(m.GetPolicy()), Restamped: m.GetRestamped(),
		Seen: d.Vector(nil, m.GetSeen()), Changes: d.Vector(nil, m.GetChanges()), Edits: d.Vector(nil, m.GetEdits()),
		Latest: api.Origin{Stamp: d.Stamp(m.GetLatest()), Author: api.MemberID(m.GetLatestAuthor()), Time: api.Time(m.GetLatestTime())},
	}
	if d.Err != nil || head.Latest.Stamp.IsZero() {
		head = &Head{Origin: origin, Changes: vv.Vector{origin.Stamp}, Latest: origin}
	}
	head.Seen = head.Seen.With(origin.Stamp).Join(head.Changes).Join(head.Edits)
	return head
}

// Sides leaves out each head that another covers. Of two that cover each other, every replica
// keeps the same. More than one side is a conflict.
func Sides(heads []*Head) (sides []*Head) {
	if len(heads) < 2 {
		return heads
	}
	for _, head := range slices.SortedFunc(slices.Values(heads), func(a, b *Head) int {
		return cmp.Or(cmp.Compare(b.Seen.Sum(), a.Seen.Sum()), b.Stamp.Compare(a.Stamp))
	}) {
		if !slices.ContainsFunc(sides, func(side *Head) bool { return side.Covers(head) }) {
			sides = append(slices.DeleteFunc(sides, head.Covers), head)
		}
	}
	return sides
}

// Join returns a head that follows all the given ones. It has no origin yet.
func Join(heads []*Head) *Head {
	joined := &Head{}
	for _, head := range heads {
		joined.Seen, joined.Changes, joined.Edits = joined.Seen.Join(head.Seen), joined.Changes.Join(head.Changes), joined.Edits.Join(head.Edits)
		joined.Restamped = joined.Restamped || head.Restamped
	}
	sides := Sides(heads)
	if len(sides) > 0 {
		joined.Kind, joined.Policy = sides[0].Kind, sides[0].Policy
	}
	if len(sides) == 1 {
		joined.Latest = sides[0].Latest
	}
	return joined
}
