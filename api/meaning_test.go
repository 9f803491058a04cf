package api_test

import (
	"slices"
	"testing"

	"ficus/api"
	"ficus/vv"
)

func stamp(n int) vv.Stamp { return vv.Stamp{Writer: api.FirstWriter + vv.Writer(n), Counter: 1} }

func stamps(ns ...int) (all []vv.Stamp) {
	for _, n := range ns {
		all = append(all, stamp(n))
	}
	return all
}

func at(name string) api.Place { return api.Place{Parent: api.Root, Name: name} }

func file(names []api.Name, contents ...api.Content) api.Object {
	for i := range names {
		names[i].Stamp = stamp(100 + i)
	}
	return api.Object{ID: api.ObjectID(stamp(0)), Kind: api.KindFile}.With(api.Object{Names: names, Contents: contents})
}

func content(n int) api.Content {
	return api.Content{Origin: api.Origin{Stamp: stamp(n)}, Place: at("written")}
}

func TestSiblingsAndClaims(t *testing.T) {
	type names = []api.Name
	second, first := api.LinkID(stamp(50)), []vv.Stamp{{}}
	copied, edited := content(2), content(3)
	copied.Alias, edited.Ancestry = stamp(9), stamps(9)
	for name, test := range map[string]struct {
		object   api.Object
		siblings []vv.Stamp
		claims   []string
	}{
		"a removal": {file(names{{Place: at("a"), Deleted: true, Covers: stamps(1)}}, content(1)), nil, nil},
		"an edit beats a removal": {
			file(names{{Place: at("a"), Deleted: true, Covers: stamps(1)}}, content(2)), stamps(2), []string{"written"}},
		"a spared side stays where it was": {
			file(names{{Place: at("a"), Deleted: true, Covers: stamps(1), Spared: stamps(2)}}, content(1), content(2)), stamps(2), []string{"a"}},
		"a rename beats a removal": {
			file(names{{Place: at("b")}, {Place: at("a"), Deleted: true, Rank: 9, Covers: stamps(1)}}, content(1)), stamps(1), []string{"b"}},
		"but brings back only what the renamer had": {
			file(names{{Place: at("b"), Covers: stamps(1)}, {Place: at("a"), Deleted: true, Covers: stamps(2)}}, content(1), content(2)), stamps(2), []string{"b"}},
		"a removal beats a write-down": {
			file(names{{Place: at("b"), Derived: true, Rank: 9}, {Place: at("a"), Deleted: true, Covers: stamps(1)}}, content(1)), nil, nil},
		"the higher rank wins": {file(names{{Place: at("b"), Rank: 2}, {Place: at("c"), Rank: 1}}, content(1)), stamps(1), []string{"b"}},
		"two unlinks add up": {file(names{
			{Place: at("a"), Deleted: true, Saw: stamps(1), Left: stamps(50)}, {Link: second, Place: at("b"), Deleted: true, Saw: stamps(1), Left: first},
		}, content(1)), nil, nil},
		"unless one missed an edit": {file(names{
			{Place: at("a"), Deleted: true, Saw: stamps(2), Left: stamps(50)}, {Link: second, Place: at("b"), Deleted: true, Saw: stamps(1), Left: first},
		}, content(2)), stamps(2), []string{"written"}},
		"an edit outdates a copy": {file(names{{Place: at("a")}}, copied, edited), stamps(3), []string{"a"}},
		"a removal covers a copy": {file(names{{Place: at("a"), Deleted: true, Covers: stamps(9)}}, copied), nil, nil},
		"no content, no claim":    {file(names{{Place: at("a")}}), nil, nil},
	} {
		var siblings []vv.Stamp
		for _, side := range test.object.Siblings() {
			siblings = append(siblings, side.Stamp)
		}
		var claims []string
		for _, claim := range test.object.Claims() {
			claims = append(claims, claim.Place.Name)
		}
		if !slices.Equal(siblings, test.siblings) || !slices.Equal(claims, test.claims) || len(siblings)+len(test.object.Covered()) != len(test.object.Contents) {
			t.Errorf("%s: it has the sides %v, and claims %v", name, siblings, claims)
		}
	}
}

func TestSettingAnAttributeBeatsRemovingIt(t *testing.T) {
	object := api.Object{}.With(api.Object{Attrs: []api.Attr{
		{Origin: api.Origin{Stamp: stamp(3)}, Key: "x:k", Deleted: true},
		{Origin: api.Origin{Stamp: stamp(2)}, Key: "x:k", Bytes: "higher"},
		{Origin: api.Origin{Stamp: stamp(1), Time: 99}, Key: "x:k", Bytes: "later"},
	}})
	if got := object.Attr("x:k").Bytes; got != "higher" {
		t.Errorf("%q won", got)
	}
}

func TestPlaceholdersFillOnlyWhatIsLacking(t *testing.T) {
	donor := file([]api.Name{{Place: at("a")}}, content(1))
	donor.Attrs = []api.Attr{{Origin: api.Origin{Stamp: stamp(1)}, Key: api.AttrMode, Number: 0o600}}
	late := file(nil, content(2))
	whole := late.WithPlaceholders(donor)
	if proper := whole.WithoutPlaceholders(); whole.Incomplete() || whole.Linked() || len(whole.Contents) != 1 || !proper.Same(&late) {
		t.Errorf("got %+v", whole)
	}
	if writeDown := file([]api.Name{{Place: at("a"), Derived: true}}); !late.Outlives() || writeDown.Outlives() {
		t.Error("an edit should bring a collected file back, and a write-down should not")
	}
}
