package rowstore

import (
	"reflect"
	"testing"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/api/pb"
	"ficus/physical/internal/tree/rowpb"
	"ficus/vv"
)

func nth(n int) vv.Stamp { return vv.Stamp{Writer: vv.Writer(n), Counter: vv.Counter(n)} }

func nthID(n int) api.ObjectID { return api.ObjectID(nth(n)) }

func coded(n int) []byte { return api.EncodeStamp(nth(n)) }

// Every field has a value of its own, so that two cannot be mixed up unnoticed.
func TestCodecFollowsTheProtoFiles(t *testing.T) {
	list := func(n int) []vv.Stamp { return []vv.Stamp{nth(n)} }
	origin, pbOrigin := api.Origin{Stamp: nth(1), Author: 2, Time: -3, StandIn: true}, &pb.Origin{Stamp: coded(1), Author: 2, Time: -3, StandIn: true}
	place, pbPlace := api.Place{Parent: nthID(4), Name: "\xff"}, &pb.Place{Parent: coded(4), Name: []byte("\xff")}
	ref := api.Ref{BlobID: api.BlobID{Hash: api.Hash{5}, Level: 6}, Size: 7}
	pbRef := &pb.Ref{Hash: ref.Hash[:], Level: 6, Size: 7}
	object := api.Object{
		ID: nthID(8), Kind: api.KindSymlink, Born: 9,
		Names: []api.Name{{
			Origin: origin, Link: api.LinkID(nth(10)), Place: place, From: api.Place{Parent: nthID(11), Name: "from"}, Rank: 12, Deleted: true,
			Covers: list(13), Spared: list(14), Replaces: list(15), Saw: list(16), Left: list(17),
		}, {Origin: origin, Derived: true}},
		Contents: []api.Content{{
			Origin: origin, Data: ref, Target: string(make([]byte, 200)), Device: 18, Mtime: 19, Place: place, Ancestry: list(20), Alias: nth(21),
			Database: true, Companions: []api.Sidecar{{Suffix: "-wal", Data: ref}}, Run: nth(40),
		}},
		Attrs: []api.Attr{{Origin: origin, Key: "key", Number: -22, Bytes: "value", Deleted: true, For: nth(23)}},
	}
	pbObject := &pb.Object{
		Id: coded(8), Kind: 3, Born: 9,
		Names: []*pb.Name{{
			Origin: pbOrigin, Link: coded(10), Place: pbPlace, From: &pb.Place{Parent: coded(11), Name: []byte("from")}, Rank: 12, Deleted: true,
			Covers: coded(13), Spared: coded(14), Replaces: coded(15), Saw: coded(16), Left: coded(17),
		}, {Origin: pbOrigin, Derived: true}},
		Contents: []*pb.Content{{
			Origin: pbOrigin, Data: pbRef, Target: make([]byte, 200), Device: 18, Mtime: 19, Place: pbPlace, Ancestry: coded(20), Alias: coded(21),
			Database: true, Companions: []*pb.Companion{{Suffix: "-wal", Data: pbRef}}, Run: coded(40),
		}},
		Attrs: []*pb.Attr{{Origin: pbOrigin, Key: []byte("key"), Number: -22, Value: []byte("value"), Deleted: true, ForContent: coded(23)}},
	}
	row := &Row{
		Known: object, Published: &api.Object{Kind: api.KindFile}, Private: true, Draft: &Draft{Data: ref, Mtime: 24},
		Dentries: []Dentry{{Claim: api.Claim{Link: api.LinkID(nth(25)), Place: place, Revived: true}, Host: nthID(26)}, {Claim: api.Claim{Place: place}, Host: place.Parent, Orphan: true}},
		Shown:    nth(27), Generation: 28, Ctime: 29, StoredBytes: 30, Host: nthID(31), Parts: []api.ObjectID{nthID(32)}, Children: 33, Subdirs: 34, CycleBreak: MovedToLostAndFound,
		Local: true, Locals: 35, LocalMtime: 36,
	}
	drafted := &Row{Draft: &Draft{Data: ref, Journaled: true, Committed: true, Attached: []api.ObjectID{nthID(1)}}}
	recovered := &Row{Equivalent: &api.Content{Data: ref, Mtime: 1, Database: true}}
	s := Bucket{Dirs: []api.ObjectID{nthID(1)}, Files: []api.ObjectID{nthID(2)}, Private: nthID(3), Alias: "a", AliasFor: "b", Conflict: true}
	counts := Counters{Self: 1, Last: nth(2), Generation: 3, LastEvent: 4, Objects: 5, Tombstones: 6, Merging: true, ShownBytes: 7, ResyncSalt: 8, Locals: 9, RecheckLocals: true}
	event := api.Event{
		ID: 1, Time: 2, Kind: api.Renamed, Node: "node", By: nth(3), Note: "note", Object: nthID(4), Path: "a/b", From: "c",
		Place: api.Place{Parent: nthID(5), Name: "b"}, FromPlace: api.Place{Parent: nthID(6), Name: "c"}, Gone: object,
		Prior: api.Prior{
			Attributes: api.Object{Kind: api.KindDir}, Mtime: 7, Local: true, Passing: true,
			Place: api.PriorPlace{FolderTime: 8, Shown: nthID(9), Alias: "d"}, FromPlace: api.PriorPlace{FolderTime: 10, Shown: nthID(11), Alias: "e"},
		},
	}
	for _, test := range []struct {
		encode  func(*api.Encoder)
		want    proto.Message
		decodes func([]byte) bool
	}{
		{row.Encode, &rowpb.Row{
			Known: pbObject, Served: &pb.Object{Kind: 1}, Private: true, Draft: &rowpb.Draft{Data: pbRef, Mtime: 24},
			Spots: []*rowpb.Spot{{Link: coded(25), Place: pbPlace, Revived: true, Host: coded(26)}, {Place: pbPlace, Orphan: true}},
			Shown: coded(27), Generation: 28, Ctime: 29, Stored: 30, Host: coded(31), Parts: coded(32), Children: 33, Subdirs: 34, Detour: 2,
			Local: true, Locals: 35, Touched: 36,
		}, func(data []byte) bool { got, err := DecodeRow(data); return err == nil && reflect.DeepEqual(got, row) }},
		{(&Row{Lacking: true, KeptForLocals: true}).Encode, &rowpb.Row{Known: &pb.Object{}, Lacking: true, Lingers: true},
			func(data []byte) bool {
				got, err := DecodeRow(data)
				return err == nil && got.Lacking && got.KeptForLocals
			}},
		{drafted.Encode, &rowpb.Row{Known: &pb.Object{}, Draft: &rowpb.Draft{Data: pbRef, Journaled: true, Committed: true, Attached: coded(1)}},
			func(data []byte) bool {
				got, err := DecodeRow(data)
				return err == nil && reflect.DeepEqual(got, drafted)
			}},
		{recovered.Encode, &rowpb.Row{
			Known: &pb.Object{}, Draft: &rowpb.Draft{Data: pbRef, Mtime: 1, RepeatsEquivalent: true},
			Equivalent: &pb.Object{Contents: []*pb.Content{{Origin: &pb.Origin{}, Data: pbRef, Mtime: 1, Database: true}}},
		}, func(data []byte) bool {
			got, err := DecodeRow(data)
			return err == nil && reflect.DeepEqual(got, recovered)
		}},
		{s.Encode, &rowpb.Slot{Dirs: coded(1), Files: coded(2), Private: coded(3), Alias: []byte("a"), AliasOf: []byte("b"), Conflict: true},
			func(data []byte) bool { got, err := DecodeBucket(data); return err == nil && got.equal(&s) }},
		{counts.encode, &rowpb.Meta{Self: 1, Last: coded(2), Generation: 3, Event: 4, Objects: 5, Tombstones: 6, Merging: true, Shown: 7, MendingSalt: 8, Locals: 9, Unsorted: true},
			func(data []byte) bool {
				got, err := DecodeState([3][]byte{data})
				return err == nil && got.Counters == counts
			}},
		{func(e *api.Encoder) { encodeEvent(e, &event) }, &rowpb.Event{
			Time: 2, Kind: "rename", Node: []byte("node"), By: coded(3), Note: []byte("note"), Object: coded(4), Path: []byte("a/b"), From: []byte("c"),
			Parent: coded(5), FromParent: coded(6), Gone: pbObject,
			Attributes: &pb.Object{Kind: 2}, Mtime: 7, Local: true, Passing: true, FolderTime: 8, Shown: coded(9), FromFolderTime: 10, FromShown: coded(11),
			Alias: []byte("d"), FromAlias: []byte("e"),
		}, func(data []byte) bool {
			got, err := DecodeEvent(EventKey(1), data)
			return err == nil && reflect.DeepEqual(got, event)
		}},
	} {
		var e api.Encoder
		test.encode(&e)
		got := test.want.ProtoReflect().New().Interface()
		if err := proto.Unmarshal(e.Message, got); err != nil || !proto.Equal(got, test.want) {
			t.Errorf("wrote %v (%v)\nwant  %v", got, err, test.want)
		}
		if data, err := proto.Marshal(test.want); err != nil || !test.decodes(data) {
			t.Errorf("%T is not read back: %v", test.want, err)
		}
	}
}
