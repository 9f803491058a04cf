package api_test

import (
	"errors"
	"reflect"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"ficus/api"
	"ficus/vv"
)

// objects draws valid files with every field set. A stamp decides its version.
var objects = rapid.Map(rapid.SliceOfN(rapid.IntRange(1, 12), 1, 8), func(ns []int) api.Object {
	object := file(nil)
	for _, n := range ns {
		origin, data := api.Origin{Stamp: stamp(n), Author: 5, Time: -7, StandIn: n > 9}, api.Ref{BlobID: api.BlobID{Hash: api.Hash{1}, Level: 2}, Size: 9}
		object = object.With([]api.Object{
			{Names: []api.Name{{
				Origin: origin, Link: api.LinkID(stamp(n % 2)), Place: at("\xff"), From: at("from"), Rank: 3, Deleted: true, Derived: true,
				Covers: stamps(1), Saw: stamps(2), Left: []vv.Stamp{{}}, Spared: stamps(3), Replaces: stamps(4),
			}}},
			{Contents: []api.Content{{
				Origin: origin, Data: data, Device: 1, Mtime: 2, Place: at("a"), Ancestry: stamps(2, 1), Alias: stamp(8),
				Database: true, Companions: []api.Sidecar{{Suffix: api.WALSuffix, Data: data}},
			}}},
			{Attrs: []api.Attr{{Origin: origin, Key: api.AttrKey(rune('a' + n%2)), Number: -1, Bytes: "\x00", Deleted: true, For: stamp(1)}}},
		}[n%3])
	}
	return object
})

func TestObjectsAreSetsOfVersions(t *testing.T) {
	same := func(a, b api.Object) bool { return a.Same(&b) }
	rapid.Check(t, func(t *rapid.T) {
		a, b := objects.Draw(t, "a"), objects.Draw(t, "b")
		before, both := string(a.Encode(nil)), a.With(b)
		for law, holds := range map[string]bool{
			"order does not matter": same(both, b.With(a)),
			"nothing counts twice":  same(both.With(a), both),
			"removing undoes":       same(both.Without(b), a.Without(b)) && new(a.Without(both)).IsEmpty(),
			"a filter splits":       same(a.WithoutPlaceholders().With(a.Where(func(o api.Origin) bool { return o.StandIn })), a),
			"the result is valid":   both.Validate() == nil,
			"arguments stay":        string(a.Encode(nil)) == before,
		} {
			if !holds {
				t.Errorf("it is not so that %s", law)
			}
		}
	})
}

func TestDecodingUndoesEncoding(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		object := objects.Draw(t, "object")
		var d api.Decoder
		encoded := object.Encode(nil)
		if got := d.Object(encoded); d.Err != nil || !reflect.DeepEqual(got, object) {
			t.Fatalf("got %+v, %v", got, d.Err)
		}
		if d.Object(encoded[:len(encoded)-1]); d.Err == nil {
			t.Fatal("a message that was cut short was taken")
		}
	})
}

func TestValidateRefuses(t *testing.T) {
	for name, spoil := range map[string]func(*api.Object){
		"no kind":               func(o *api.Object) { o.Kind = 0 },
		"a name for the root":   func(o *api.Object) { o.ID, o.Kind, o.Contents = api.Root, api.KindDir, nil },
		"a folder with content": func(o *api.Object) { o.Kind = api.KindDir },
		"a linked folder":       func(o *api.Object) { o.Kind, o.Contents, o.Names[0].Link = api.KindDir, nil, api.LinkID(stamp(1)) },
		"a repeated version":    func(o *api.Object) { o.Contents = append(o.Contents, o.Contents[0]) },
		"no stamp":              func(o *api.Object) { o.Names[0].Stamp = vv.Stamp{} },
		"no folder":             func(o *api.Object) { o.Names[0].Place.Parent = api.ObjectID{} },
		"a slash":               func(o *api.Object) { o.Contents[0].Place.Name = "a/b" },
		"a link without target": func(o *api.Object) { o.Kind = api.KindSymlink },
		"a huge file":           func(o *api.Object) { o.Contents[0].Data.Size = api.MaxFileSize + 1 },
		"a long ancestry":       func(o *api.Object) { o.Contents[0].Ancestry = make(vv.Ancestry, vv.MaxAncestry+1) },
		"a strange companion": func(o *api.Object) {
			o.Contents[0].Database, o.Contents[0].Companions = true, []api.Sidecar{{Suffix: "/x"}}
		},
		"a long attribute": func(o *api.Object) {
			o.Attrs = []api.Attr{{Origin: o.Names[0].Origin, Bytes: strings.Repeat("x", api.MaxXattrValue+1)}}
		},
	} {
		object := file([]api.Name{{Place: at("a")}}, content(1))
		if err := object.Validate(); err != nil {
			t.Fatal(err)
		}
		if spoil(&object); !errors.Is(object.Validate(), api.ErrInvalid) {
			t.Errorf("%s: got %v", name, object.Validate())
		}
	}
}
