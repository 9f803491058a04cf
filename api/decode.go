package api

import (
	"encoding/binary"
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"

	"ficus/api/wire"
	"ficus/vv"
)

// Decoder converts messages to records. It keeps the first error in Err, so a caller checks
// once, at the end. It checks only the encoding: see Object.Validate.
type Decoder struct {
	Err error

	lastName string // an object's records repeat its name, and share one copy
}

// Finish records an error if the message did not end after a whole field.
func (d *Decoder) Finish(f *wire.Fields) {
	if len(f.Rest) > 0 {
		d.fail("message")
	}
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

// Place is the inverse of Encoder.Place.
func (d *Decoder) Place(data []byte) (p Place) {
	f := wire.Fields{Rest: data}
	for f.Next() {
		switch f.Number {
		case 1:
			p.Parent = d.ID(f.Bytes)
		case 2:
			if d.lastName != string(f.Bytes) {
				d.lastName = string(f.Bytes)
			}
			p.Name = d.lastName
		}
	}
	d.Finish(&f)
	return p
}

// Ref is the inverse of Encoder.Ref.
func (d *Decoder) Ref(data []byte) (r Ref) {
	f := wire.Fields{Rest: data}
	for f.Next() {
		switch {
		case f.Number == 1 && len(f.Bytes) != 0 && len(f.Bytes) != len(r.Hash), f.Number == 2 && f.Value > MaxLevel:
			d.fail("content reference")
		case f.Number == 1:
			copy(r.Hash[:], f.Bytes)
		case f.Number == 2:
			r.Level = Level(f.Value)
		case f.Number == 3:
			r.Size = int64(f.Value)
		}
	}
	d.Finish(&f)
	return r
}

// Object is the inverse of Object.Encode. The result shares no memory with data.
func (d *Decoder) Object(data []byte) (o Object) {
	f := wire.Fields{Rest: data}
	// Versions are counted as they come, because an empty one takes two bytes on the wire and
	// hundreds in memory.
	for d.Err == nil && f.Next() {
		switch f.Number {
		case 1:
			o.ID = d.ID(f.Bytes)
		case 2:
			if o.Kind = Kind(f.Value); f.Value > uint64(lastKind) {
				d.fail("object kind")
			}
		case 3:
			o.Born = Time(f.Value)
		case 4:
			o.Names = append(o.Names, d.name(f.Bytes))
		case 5:
			o.Contents = append(o.Contents, d.content(f.Bytes))
		case 6:
			o.Attrs = append(o.Attrs, d.attr(f.Bytes))
		}
		if len(o.Names)+len(o.Contents)+len(o.Attrs) > maxDecodedVersions {
			d.fail("object: it has too many versions")
		}
	}
	d.Finish(&f)
	return o
}

// maxDecodedVersions leaves room for a stored object that merges took past MaxVersions.
const maxDecodedVersions = 4 * MaxVersions

func (d *Decoder) origin(data []byte) (o Origin) {
	f := wire.Fields{Rest: data}
	for f.Next() {
		switch f.Number {
		case 1:
			o.Stamp = d.Stamp(f.Bytes)
		case 2:
			o.Author = MemberID(f.Value)
		case 3:
			o.Time = Time(f.Value)
		case 4:
			o.StandIn = f.Bool()
		}
	}
	d.Finish(&f)
	return o
}

func (d *Decoder) name(data []byte) (n Name) {
	f := wire.Fields{Rest: data}
	for f.Next() {
		switch f.Number {
		case 1:
			n.Origin = d.origin(f.Bytes)
		case 2:
			n.Link = LinkID(d.Stamp(f.Bytes))
		case 3:
			n.Place = d.Place(f.Bytes)
		case 4:
			n.From = d.Place(f.Bytes)
		case 5:
			n.Rank = Rank(f.Value)
		case 6:
			n.Deleted = f.Bool()
		case 7:
			n.Derived = f.Bool()
		case 8:
			n.Covers = d.Stamps(f.Bytes)
		case 9:
			n.Spared = d.Stamps(f.Bytes)
		case 10:
			n.Replaces = d.Stamps(f.Bytes)
		case 11:
			n.Saw = d.Stamps(f.Bytes)
		case 12:
			n.Left = d.Stamps(f.Bytes)
		}
	}
	d.Finish(&f)
	return n
}

func (d *Decoder) content(data []byte) (c Content) {
	f := wire.Fields{Rest: data}
	for d.Err == nil && f.Next() {
		switch f.Number {
		case 1:
			c.Origin = d.origin(f.Bytes)
		case 2:
			c.Data = d.Ref(f.Bytes)
		case 3:
			c.Target = string(f.Bytes)
		case 4:
			c.Device = uint32(f.Value)
		case 5:
			c.Mtime = Time(f.Value)
		case 6:
			c.Place = d.Place(f.Bytes)
		case 7:
			c.Ancestry = d.Stamps(f.Bytes)
		case 8:
			c.Alias = d.Stamp(f.Bytes)
		case 9:
			c.Database = f.Bool()
		case 10:
			if c.Companions = append(c.Companions, d.sidecar(f.Bytes)); len(c.Companions) > maxSidecars {
				d.fail("content: it has too many sidecars")
			}
		case 11:
			c.Run = d.Stamp(f.Bytes)
		}
	}
	d.Finish(&f)
	return c
}

func (d *Decoder) sidecar(data []byte) (c Sidecar) {
	f := wire.Fields{Rest: data}
	for f.Next() {
		switch f.Number {
		case 1:
			c.Suffix = string(f.Bytes)
		case 2:
			c.Data = d.Ref(f.Bytes)
		}
	}
	d.Finish(&f)
	return c
}

func (d *Decoder) attr(data []byte) (a Attr) {
	f := wire.Fields{Rest: data}
	for f.Next() {
		switch f.Number {
		case 1:
			a.Origin = d.origin(f.Bytes)
		case 2:
			a.Key = AttrKey(f.Bytes)
		case 3:
			a.Number = protowire.DecodeZigZag(f.Value)
		case 4:
			a.Bytes = string(f.Bytes)
		case 5:
			a.Deleted = f.Bool()
		case 6:
			a.For = d.Stamp(f.Bytes)
		}
	}
	d.Finish(&f)
	return a
}
