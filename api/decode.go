package api

import (
	"encoding/binary"
	"fmt"

	"ficus/api/pb"
	"ficus/vv"
)

// Decoder converts messages to records. It keeps the first fault in Err, so a
// caller checks once, at the end. It checks form only: see Object.Validate.
type Decoder struct {
	Err error
}

func (d *Decoder) fail(what string) {
	if d.Err == nil {
		d.Err = fmt.Errorf("%w record: malformed %s", ErrInvalid, what)
	}
}

// Stamp is the inverse of EncodeStamp.
func (d *Decoder) Stamp(data []byte) vv.Stamp {
	if len(data) == 0 {
		return vv.Stamp{}
	}
	if len(data) > 8 {
		if counter, n := binary.Uvarint(data[8:]); n == len(data)-8 {
			return vv.Stamp{Writer: vv.Writer(binary.BigEndian.Uint64(data)), Counter: vv.Counter(counter)}
		}
	}
	d.fail("stamp")
	return vv.Stamp{}
}

// ID decodes an object's id.
func (d *Decoder) ID(data []byte) ObjectID { return ObjectID(d.Stamp(data)) }

// Stamps decodes a list of stamps.
func (d *Decoder) Stamps(data []byte) []vv.Stamp {
	stamps, err := vv.DecodeStamps(data)
	if err != nil {
		d.fail("list: " + err.Error())
	}
	return stamps
}

// Vector decodes a vector from its difference to base.
func (d *Decoder) Vector(base vv.Vector, diff []byte) vv.Vector {
	vector, err := vv.Patch(base, diff)
	if err != nil {
		d.fail("vector: " + err.Error())
	}
	return vector
}

// Place is the inverse of Place.Encode.
func (d *Decoder) Place(m *pb.Place) Place {
	return Place{Parent: d.ID(m.GetParent()), Name: string(m.GetName())}
}

// Ref is the inverse of Ref.Encode.
func (d *Decoder) Ref(m *pb.Ref) Ref {
	ref := Ref{BlobID: BlobID{Level: Level(m.GetLevel())}, Size: m.GetSize()}
	if n := copy(ref.Hash[:], m.GetHash()); n != len(m.GetHash()) || n != 0 && n != len(ref.Hash) || m.GetLevel() > MaxLevel {
		d.fail("content reference")
	}
	return ref
}

func (d *Decoder) origin(m *pb.Origin) Origin {
	return Origin{Stamp: d.Stamp(m.GetStamp()), Author: MemberID(m.GetAuthor()), Time: Time(m.GetTime()), StandIn: m.GetStandIn()}
}

// Object is the inverse of Object.Encode.
func (d *Decoder) Object(m *pb.Object) Object {
	o := Object{ID: d.ID(m.GetId()), Kind: Kind(m.GetKind()), Born: Time(m.GetBorn())}
	if m.GetKind() > uint32(KindGraft) {
		d.fail("object kind")
	}
	for _, n := range m.GetNames() {
		o.Names = append(o.Names, Name{
			Origin: d.origin(n.GetOrigin()), Link: LinkID(d.Stamp(n.GetLink())), Place: d.Place(n.GetPlace()), From: d.Place(n.GetFrom()),
			Rank: Rank(n.GetRank()), Deleted: n.GetDeleted(), Derived: n.GetDerived(),
			Covers: d.Stamps(n.GetCovers()), Spared: d.Stamps(n.GetSpared()), Replaces: d.Stamps(n.GetReplaces()),
			Saw: d.Stamps(n.GetSaw()), Left: d.Stamps(n.GetLeft()),
		})
	}
	for _, c := range m.GetContents() {
		content := Content{
			Origin: d.origin(c.GetOrigin()), Data: d.Ref(c.GetData()), Target: string(c.GetTarget()), Device: c.GetDevice(),
			Mtime: Time(c.GetMtime()), Place: d.Place(c.GetPlace()), Ancestry: d.Stamps(c.GetAncestry()),
			Alias: d.Stamp(c.GetAlias()), Database: c.GetDatabase(),
		}
		for _, companion := range c.GetCompanions() {
			content.Companions = append(content.Companions, Companion{Suffix: companion.GetSuffix(), Data: d.Ref(companion.GetData())})
		}
		o.Contents = append(o.Contents, content)
	}
	for _, a := range m.GetAttrs() {
		o.Attrs = append(o.Attrs, Attr{
			Origin: d.origin(a.GetOrigin()), Key: AttrKey(a.GetKey()), Number: a.GetNumber(), Bytes: string(a.GetValue()),
			Deleted: a.GetDeleted(), For: d.Stamp(a.GetForContent()),
		})
	}
	return o
}
