package api

import (
	"google.golang.org/protobuf/encoding/protowire"

	"ficus/api/wire"
	"ficus/vv"
)

// EncodeStamp gives the form in which messages hold a stamp or an id.
func EncodeStamp[S vv.Stamp | ObjectID | LinkID](s S) []byte {
	if vv.Stamp(s).IsZero() {
		return nil
	}
	return vv.Stamp(s).Append(nil)
}

// Encoder writes the messages of api/pb/records.proto.
type Encoder struct{ wire.Message }

// Stamp adds a field that holds a stamp or an id.
func (e *Encoder) Stamp(field protowire.Number, s vv.Stamp) {
	if !s.IsZero() {
		e.Stamps(field, []vv.Stamp{s})
	}
}

// Stamps adds a field that holds a list of stamps.
func (e *Encoder) Stamps(field protowire.Number, stamps []vv.Stamp) {
	if len(stamps) == 0 {
		return
	}
	start := e.Begin(field)
	for _, s := range stamps {
		e.Message = s.Append(e.Message)
	}
	e.End(start)
}

// Place adds a field that holds a Place.
func (e *Encoder) Place(field protowire.Number, p Place) {
	if p.IsZero() {
		return
	}
	start := e.Begin(field)
	e.Stamp(1, vv.Stamp(p.Parent))
	e.Text(2, p.Name)
	e.End(start)
}

// Ref adds a field that holds a Ref.
func (e *Encoder) Ref(field protowire.Number, r Ref) {
	if r == (Ref{}) {
		return
	}
	start := e.Begin(field)
	if !r.IsHole() {
		e.Bytes(1, r.Hash[:])
	}
	e.Varint(2, uint64(r.Level))
	e.Varint(3, uint64(r.Size))
	e.End(start)
}

// Object adds a field that holds an Object.
func (e *Encoder) Object(field protowire.Number, o *Object) {
	start := e.Begin(field)
	e.object(o)
	e.End(start)
}

// Encode appends o's message to buf.
func (o *Object) Encode(buf []byte) []byte {
	e := Encoder{buf}
	e.object(o)
	return e.Message
}

func (e *Encoder) object(o *Object) {
	e.Stamp(1, vv.Stamp(o.ID))
	e.Varint(2, uint64(o.Kind))
	e.Fixed64(3, uint64(o.Born))
	for i := range o.Names {
		e.name(&o.Names[i])
	}
	for i := range o.Contents {
		e.content(&o.Contents[i])
	}
	for i := range o.Attrs {
		e.attr(&o.Attrs[i])
	}
}

// version opens a field that holds a version, which starts with its origin.
func (e *Encoder) version(field protowire.Number, o *Origin) wire.Start {
	version, start := e.Begin(field), e.Begin(1)
	e.Stamp(1, o.Stamp)
	e.Fixed64(2, uint64(o.Author))
	e.Fixed64(3, uint64(o.Time))
	e.Bool(4, o.StandIn)
	e.End(start)
	return version
}

func (e *Encoder) name(n *Name) {
	start := e.version(4, &n.Origin)
	e.Stamp(2, vv.Stamp(n.Link))
	e.Place(3, n.Place)
	e.Place(4, n.From)
	e.Varint(5, uint64(n.Rank))
	e.Bool(6, n.Deleted)
	e.Bool(7, n.Derived)
	e.Stamps(8, n.Covers)
	e.Stamps(9, n.Spared)
	e.Stamps(10, n.Replaces)
	e.Stamps(11, n.Saw)
	e.Stamps(12, n.Left)
	e.End(start)
}

func (e *Encoder) content(c *Content) {
	start := e.version(5, &c.Origin)
	e.Ref(2, c.Data)
	e.Text(3, c.Target)
	e.Varint(4, uint64(c.Device))
	e.Fixed64(5, uint64(c.Mtime))
	e.Place(6, c.Place)
	e.Stamps(7, c.Ancestry)
	e.Stamp(8, c.Alias)
	e.Bool(9, c.Database)
	for _, sidecar := range c.Companions {
		start := e.Begin(10)
		e.Text(1, sidecar.Suffix)
		e.Ref(2, sidecar.Data)
		e.End(start)
	}
	e.Stamp(11, c.Run)
	e.End(start)
}

func (e *Encoder) attr(a *Attr) {
	start := e.version(6, &a.Origin)
	e.Text(2, string(a.Key))
	e.Varint(3, protowire.EncodeZigZag(a.Number))
	e.Text(4, a.Bytes)
	e.Bool(5, a.Deleted)
	e.Stamp(6, a.For)
	e.End(start)
}
