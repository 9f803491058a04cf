package api

import (
	"ficus/api/pb"
	"ficus/vv"
)

// EncodeStamp gives the form in which messages hold a stamp or an id.
func EncodeStamp[S vv.Stamp | ObjectID | LinkID](s S) []byte {
	if vv.Stamp(s).IsZero() {
		return nil
	}
	return vv.EncodeStamps([]vv.Stamp{vv.Stamp(s)})
}

// Encode converts p to its message; nil for no place.
func (p Place) Encode() *pb.Place {
	if p.IsZero() {
		return nil
	}
	return &pb.Place{Parent: EncodeStamp(p.Parent), Name: []byte(p.Name)}
}

// Encode converts r to its message; nil for an empty file.
func (r Ref) Encode() *pb.Ref {
	if r == (Ref{}) {
		return nil
	}
	message := &pb.Ref{Level: uint32(r.Level), Size: r.Size}
	if !r.IsHole() {
		message.Hash = r.Hash[:]
	}
	return message
}

func (o *Origin) encode() *pb.Origin {
	return &pb.Origin{Stamp: EncodeStamp(o.Stamp), Author: uint64(o.Author), Time: int64(o.Time), StandIn: o.StandIn}
}

// Encode converts o to its message.
func (o *Object) Encode() *pb.Object {
	message := &pb.Object{Id: EncodeStamp(o.ID), Kind: uint32(o.Kind), Born: int64(o.Born)}
	for i := range o.Names {
		n := &o.Names[i]
		message.Names = append(message.Names, &pb.Name{
			Origin: n.encode(), Link: EncodeStamp(n.Link), Place: n.Place.Encode(), From: n.From.Encode(),
			Rank: uint64(n.Rank), Deleted: n.Deleted, Derived: n.Derived,
			Covers: vv.EncodeStamps(n.Covers), Spared: vv.EncodeStamps(n.Spared), Replaces: vv.EncodeStamps(n.Replaces),
			Saw: vv.EncodeStamps(n.Saw), Left: vv.EncodeStamps(n.Left),
		})
	}
	for i := range o.Contents {
		c := &o.Contents[i]
		content := &pb.Content{
			Origin: c.encode(), Data: c.Data.Encode(), Target: []byte(c.Target), Device: c.Device, Mtime: int64(c.Mtime),
			Place: c.Place.Encode(), Ancestry: vv.EncodeStamps(c.Ancestry), Alias: EncodeStamp(c.Alias), Database: c.Database,
		}
		for _, companion := range c.Companions {
			content.Companions = append(content.Companions, &pb.Companion{Suffix: companion.Suffix, Data: companion.Data.Encode()})
		}
		message.Contents = append(message.Contents, content)
	}
	for i := range o.Attrs {
		a := &o.Attrs[i]
		message.Attrs = append(message.Attrs, &pb.Attr{
			Origin: a.encode(), Key: []byte(a.Key), Number: a.Number, Value: []byte(a.Bytes),
			Deleted: a.Deleted, ForContent: EncodeStamp(a.For),
		})
	}
	return message
}
