// Package remote serves api.Files across a link: a Host offers a node's volumes, and Visit
// uses one as a guest. It carries calls and enforces limits; the host's Authorizer decides who
// gets access.
package remote

import (
	"fmt"
	"time"

	"ficus/api"
	"ficus/api/transport/peerpb"
)

// The limits that docs/internals/network.md lists.
const (
	// MaxVisits bounds one node's visits at a host, and leaves its link streams for other calls.
	MaxVisits = 64
	// MaxOpen bounds the open files of one visit.
	MaxOpen    = 1024
	maxData    = 1 << 20 // bytes in one read or write
	maxEntries = 1024    // in one listing, and changes in one message
	// Past maxNames queued changes, only changes to bytes are kept, since names and attributes
	// are cached for a moment only. Past maxChanges the visit ends.
	maxNames   = 1 << 13
	maxChanges = 1 << 16

	// A query can be retried at another host, so it times out early. A change or a call on an
	// open file cannot, and may have to wait for a disk.
	queryTimeout  = 3 * time.Second
	changeTimeout = 20 * time.Second
)

func encodePlace(at api.Place) *peerpb.FilePlace {
	return &peerpb.FilePlace{Parent: api.EncodeStamp(at.Parent), Name: []byte(at.Name)}
}

func encodeStat(s api.Stat) *peerpb.FileStat {
	return &peerpb.FileStat{
		Id: api.EncodeStamp(s.ID), Generation: uint64(s.Generation), Kind: uint32(s.Kind), Mode: uint32(s.Mode),
		Owner: uint32(s.Owner), Group: uint32(s.Group), Links: s.Links, Size: s.Size, Stored: s.Stored,
		Atime: int64(s.Atime), Mtime: int64(s.Mtime), Ctime: int64(s.Ctime),
		Target: []byte(s.Target), Device: s.Device, Parent: api.EncodeStamp(s.Parent), Strict: s.Care != api.Ordinary,
	}
}

func encodeSpec(s api.Spec) *peerpb.FileStat {
	return encodeStat(api.Stat{Kind: s.Kind, Mode: s.Mode, Owner: s.Owner, Group: s.Group, Target: s.Target, Device: s.Device})
}

func convert[To, From ~uint32 | ~int64](from *From) *To {
	if from == nil {
		return nil
	}
	return new(To(*from))
}

func encodeChange(c api.AttrChange) *peerpb.AttrChange {
	return &peerpb.AttrChange{
		Mode: convert[uint32](c.Mode), Owner: convert[uint32](c.Owner), Group: convert[uint32](c.Group),
		Atime: convert[int64](c.Atime), Mtime: convert[int64](c.Mtime),
	}
}

func decodeChange(c *peerpb.AttrChange) api.AttrChange {
	if c == nil {
		return api.AttrChange{}
	}
	return api.AttrChange{
		Mode: convert[api.Mode](c.Mode), Owner: convert[api.Principal](c.Owner), Group: convert[api.Principal](c.Group),
		Atime: convert[api.Time](c.Atime), Mtime: convert[api.Time](c.Mtime),
	}
}

// decoder keeps the first error in Err.
type decoder struct{ api.Decoder }

func (d *decoder) require(holds bool, what string) {
	if !holds && d.Err == nil {
		d.Err = fmt.Errorf("%w %s from a peer", api.ErrInvalid, what)
	}
}

func (d *decoder) place(m *peerpb.FilePlace) api.Place {
	return api.Place{Parent: d.ID(m.GetParent()), Name: string(m.GetName())}
}

func (d *decoder) stat(m *peerpb.FileStat) api.Stat {
	s := api.Stat{
		ID: d.ID(m.GetId()), Generation: api.Generation(m.GetGeneration()), Kind: api.Kind(m.GetKind()), Mode: api.Mode(m.GetMode()) & 0o7777,
		Owner: api.Principal(m.GetOwner()), Group: api.Principal(m.GetGroup()), Links: m.GetLinks(), Size: m.GetSize(), Stored: m.GetStored(),
		Atime: api.Time(m.GetAtime()), Mtime: api.Time(m.GetMtime()), Ctime: api.Time(m.GetCtime()),
		Target: string(m.GetTarget()), Device: m.GetDevice(), Parent: d.ID(m.GetParent()),
	}
	// A guest gets no invalidations, so it may not cache a strict file. Its folders are still
	// cached, or every path would cost a call for each of them.
	if m.GetStrict() && s.Kind == api.KindFile {
		s.Care = api.Contested
	}
	d.require(m.GetKind() > 0 && m.GetKind() <= uint32(api.KindGraft) && s.Kind != api.KindMember, "kind of file")
	d.require(s.Size >= 0 && s.Size <= api.MaxFileSize, "size")
	return s
}

// spec refuses a graft point, which only members make.
func (d *decoder) spec(m *peerpb.FileStat) api.Spec {
	s := d.stat(m)
	d.require(s.Kind != api.KindGraft, "kind of file")
	return api.Spec{Kind: s.Kind, Mode: s.Mode, Owner: s.Owner, Group: s.Group, Target: s.Target, Device: s.Device}
}
