package rowstore

import (
	"strings"

	"google.golang.org/protobuf/encoding/protowire"

	"ficus/api"
	"ficus/api/wire"
	"ficus/vv"
)

// This file writes and reads the messages of rowpb/row.proto.

func encodeIDs(e *api.Encoder, field protowire.Number, ids []api.ObjectID) {
	if len(ids) == 0 {
		return
	}
	start := e.Begin(field)
	for _, id := range ids {
		e.Message = vv.Stamp(id).Append(e.Message)
	}
	e.End(start)
}

func decodeIDs(d *api.Decoder, data []byte) (ids []api.ObjectID) {
	for _, stamp := range d.Stamps(data) {
		ids = append(ids, api.ObjectID(stamp))
	}
	return ids
}

func (r *Row) Encode(e *api.Encoder) {
	if e.Object(1, &r.Known); r.Published != nil {
		e.Object(2, r.Published)
	}
	e.Bool(3, r.Private)
	e.Bool(4, r.Lacking)
	if r.Draft != nil {
		r.Draft.encode(e, false)
	} else if r.Equivalent != nil {
		(&Draft{Data: r.Equivalent.Data, Mtime: r.Equivalent.Mtime}).encode(e, true)
	}
	for _, s := range r.Dentries {
		start := e.Begin(6)
		e.Stamp(1, vv.Stamp(s.Link))
		e.Place(2, s.Place)
		if e.Bool(3, s.Revived); s.Host != s.Place.Parent {
			e.Stamp(4, vv.Stamp(s.Host))
		}
		e.Bool(5, s.Orphan)
		e.End(start)
	}
	e.Stamp(7, r.Shown)
	e.Varint(8, uint64(r.Generation))
	e.Fixed64(9, uint64(r.Ctime))
	e.Varint(10, uint64(r.StoredBytes))
	e.Stamp(11, vv.Stamp(r.Host))
	encodeIDs(e, 12, r.Parts)
	e.Varint(13, uint64(r.Children))
	e.Varint(14, uint64(r.Subdirs))
	e.Varint(15, uint64(r.CycleBreak))
	e.Bool(16, r.Local)
	e.Varint(17, uint64(r.Locals))
	e.Fixed64(18, uint64(r.LocalMtime))
	e.Bool(19, r.KeptForLocals)
	if r.Equivalent != nil {
		e.Object(30, &api.Object{ID: r.ID(), Kind: r.Kind(), Contents: []api.Content{*r.Equivalent}})
	}
}

func (draft *Draft) encode(e *api.Encoder, repeatsEquivalent bool) {
	start := e.Begin(5)
	e.Ref(1, draft.Data)
	e.Fixed64(2, uint64(draft.Mtime))
	e.Bool(3, draft.Journaled)
	e.Bool(4, draft.Committed)
	encodeIDs(e, 5, draft.Attached)
	e.Bool(6, repeatsEquivalent)
	e.End(start)
}

func DecodeRow(value []byte) (*Row, error) {
	r, d, f := &Row{}, api.Decoder{}, wire.Fields{Rest: value}
	for f.Next() {
		switch f.Number {
		case 1:
			r.Known = d.Object(f.Bytes)
		case 2:
			r.Published = new(d.Object(f.Bytes))
		case 3:
			r.Private = f.Bool()
		case 4:
			r.Lacking = f.Bool()
		case 5:
			r.Draft = decodeDraft(&d, f.Bytes)
		case 6:
			r.Dentries = append(r.Dentries, decodeDentry(&d, f.Bytes))
		case 7:
			r.Shown = d.Stamp(f.Bytes)
		case 8:
			r.Generation = api.Generation(f.Value)
		case 9:
			r.Ctime = api.Time(f.Value)
		case 10:
			r.StoredBytes = int64(f.Value)
		case 11:
			r.Host = d.ID(f.Bytes)
		case 12:
			r.Parts = decodeIDs(&d, f.Bytes)
		case 13:
			r.Children = int64(f.Value)
		case 14:
			r.Subdirs = int64(f.Value)
		case 15:
			r.CycleBreak = CycleBreak(f.Value)
		case 16:
			r.Local = f.Bool()
		case 17:
			r.Locals = int64(f.Value)
		case 18:
			r.LocalMtime = api.Time(f.Value)
		case 19:
			r.KeptForLocals = f.Bool()
		case 30:
			if contents := d.Object(f.Bytes).Contents; len(contents) > 0 {
				r.Equivalent = &contents[0]
			}
		}
	}
	d.Finish(&f)
	return r, AsDamage(d.Err)
}

func decodeDraft(d *api.Decoder, data []byte) *Draft {
	draft, f, repeatsEquivalent := &Draft{}, wire.Fields{Rest: data}, false
	for f.Next() {
		switch f.Number {
		case 1:
			draft.Data = d.Ref(f.Bytes)
		case 2:
			draft.Mtime = api.Time(f.Value)
		case 3:
			draft.Journaled = f.Bool()
		case 4:
			draft.Committed = f.Bool()
		case 5:
			draft.Attached = decodeIDs(d, f.Bytes)
		case 6:
			repeatsEquivalent = f.Bool()
		}
	}
	if d.Finish(&f); repeatsEquivalent {
		return nil
	}
	return draft
}

func decodeDentry(d *api.Decoder, data []byte) (s Dentry) {
	f := wire.Fields{Rest: data}
	for f.Next() {
		switch f.Number {
		case 1:
			s.Link = api.LinkID(d.Stamp(f.Bytes))
		case 2:
			s.Place = d.Place(f.Bytes)
		case 3:
			s.Revived = f.Bool()
		case 4:
			s.Host = d.ID(f.Bytes)
		case 5:
			s.Orphan = f.Bool()
		}
	}
	if d.Finish(&f); s.Host.IsZero() {
		s.Host = s.Place.Parent
	}
	return s
}

func (s *Bucket) Encode(e *api.Encoder) {
	encodeIDs(e, 1, s.Dirs)
	encodeIDs(e, 2, s.Files)
	e.Stamp(3, vv.Stamp(s.Private))
	e.Text(4, s.Alias)
	e.Text(5, s.AliasFor)
	e.Bool(6, s.Conflict)
}

func DecodeBucket(value []byte) (s Bucket, _ error) {
	d, f := api.Decoder{}, wire.Fields{Rest: value}
	for f.Next() {
		switch f.Number {
		case 1:
			s.Dirs = decodeIDs(&d, f.Bytes)
		case 2:
			s.Files = decodeIDs(&d, f.Bytes)
		case 3:
			s.Private = d.ID(f.Bytes)
		case 4:
			s.Alias = string(f.Bytes)
		case 5:
			s.AliasFor = string(f.Bytes)
		case 6:
			s.Conflict = f.Bool()
		}
	}
	d.Finish(&f)
	return s, AsDamage(d.Err)
}

func (m *Counters) encode(e *api.Encoder) {
	e.Fixed64(1, uint64(m.Self))
	e.Stamp(2, m.Last)
	e.Varint(3, uint64(m.Generation))
	e.Varint(4, uint64(m.LastEvent))
	e.Varint(5, uint64(m.Objects))
	e.Varint(6, uint64(m.Tombstones))
	e.Bool(7, m.Merging)
	e.Varint(8, uint64(m.ShownBytes))
	e.Fixed64(9, uint64(m.ResyncSalt))
	e.Varint(10, uint64(m.Locals))
	e.Bool(11, m.RecheckLocals)
}

func encodeEvent(e *api.Encoder, event *api.Event) {
	e.Fixed64(1, uint64(event.Time))
	e.Text(2, string(event.Kind))
	e.Text(3, event.Node)
	e.Text(4, event.Path)
	e.Text(5, event.From)
	e.Text(6, event.Note)
	if e.Stamp(7, vv.Stamp(event.Object)); event.Gone.Kind != 0 {
		e.Object(8, &event.Gone)
	}
	e.Stamp(9, event.By)
	e.Stamp(10, vv.Stamp(event.Place.Parent))
	e.Stamp(11, vv.Stamp(event.FromPlace.Parent))
	prior := &event.Prior
	if prior.Attributes.Kind != 0 {
		e.Object(12, &prior.Attributes)
	}
	e.Fixed64(13, uint64(prior.Mtime))
	e.Bool(14, prior.Local)
	e.Bool(15, prior.Hidden)
	e.Bool(16, prior.Passing)
	e.Fixed64(17, uint64(prior.Place.FolderTime))
	e.Stamp(18, vv.Stamp(prior.Place.Shown))
	e.Fixed64(19, uint64(prior.FromPlace.FolderTime))
	e.Stamp(20, vv.Stamp(prior.FromPlace.Shown))
	e.Text(21, prior.Place.Alias)
	e.Text(22, prior.FromPlace.Alias)
}

func DecodeEvent(key string, value []byte) (api.Event, error) {
	event, d, f := api.Event{ID: eventAt(key)}, api.Decoder{}, wire.Fields{Rest: value}
	lastName := func(path string) string { return path[strings.LastIndexByte(path, '/')+1:] }
	for f.Next() {
		switch f.Number {
		case 1:
			event.Time = api.Time(f.Value)
		case 2:
			event.Kind = api.EventKind(f.Bytes)
		case 3:
			event.Node = string(f.Bytes)
		case 4:
			event.Path = string(f.Bytes)
		case 5:
			event.From = string(f.Bytes)
		case 6:
			event.Note = string(f.Bytes)
		case 7:
			event.Object = d.ID(f.Bytes)
		case 8:
			event.Gone = d.Object(f.Bytes)
		case 9:
			event.By = d.Stamp(f.Bytes)
		case 10:
			event.Place.Parent = d.ID(f.Bytes)
		case 11:
			event.FromPlace.Parent = d.ID(f.Bytes)
		case 12:
			event.Prior.Attributes = d.Object(f.Bytes)
		case 13:
			event.Prior.Mtime = api.Time(f.Value)
		case 14:
			event.Prior.Local = f.Bool()
		case 15:
			event.Prior.Hidden = f.Bool()
		case 16:
			event.Prior.Passing = f.Bool()
		case 17:
			event.Prior.Place.FolderTime = api.Time(f.Value)
		case 18:
			event.Prior.Place.Shown = d.ID(f.Bytes)
		case 19:
			event.Prior.FromPlace.FolderTime = api.Time(f.Value)
		case 20:
			event.Prior.FromPlace.Shown = d.ID(f.Bytes)
		case 21:
			event.Prior.Place.Alias = string(f.Bytes)
		case 22:
			event.Prior.FromPlace.Alias = string(f.Bytes)
		}
	}
	d.Finish(&f)
	event.Place.Name, event.FromPlace.Name = lastName(event.Path), lastName(event.From)
	return event, AsDamage(d.Err)
}
