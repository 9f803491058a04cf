package vv_test

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"ficus/vv"
)

// Few writers and small counters make vectors meet.
var stamps = rapid.Custom(func(t *rapid.T) vv.Stamp {
	return vv.Stamp{Writer: rapid.SampledFrom([]vv.Writer{0, 1, 2, 300, 1<<64 - 1}).Draw(t, "writer"), Counter: rapid.SampledFrom([]vv.Counter{1, 2, 3, 1 << 40}).Draw(t, "counter")}
})

var vectors = rapid.Map(rapid.SliceOf(stamps), func(all []vv.Stamp) (v vv.Vector) {
	for _, s := range all {
		v = v.With(s)
	}
	return v
})

func TestVectorsAreSetsOfUpdates(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		a, b, s := vectors.Draw(t, "a"), vectors.Draw(t, "b"), stamps.Draw(t, "s")
		before := slices.Clone(a)
		join, meet := a.Join(b), a.Meet(b)
		for law, holds := range map[string]bool{
			"a join is a union":         join.Has(s) == (a.Has(s) || b.Has(s)),
			"a meet is an intersection": meet.Has(s) == (a.Has(s) && b.Has(s)),
			"order does not matter":     join.Equal(b.Join(a)) && meet.Equal(b.Meet(a)),
			"covering is containing":    a.Covers(b) == join.Equal(a),
			"sums grow":                 join.Sum()+meet.Sum() == a.Sum()+b.Sum(),
			"the form is canonical":     slices.IsSortedFunc(join, vv.Stamp.Compare) && !slices.ContainsFunc(meet, func(s vv.Stamp) bool { return s.Counter == 0 }),
			"digests tell them apart":   (a.Digest() == b.Digest()) == a.Equal(b),
			"arguments stay":            a.With(s).Has(s) && a.Equal(before),
		} {
			if !holds {
				t.Errorf("it is not so that %s", law)
			}
		}
	})
}

func TestPatchUndoesDiff(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		v, base := vectors.Draw(t, "v"), vectors.Draw(t, "base")
		if got, err := vv.Patch(base, v.Diff(base)); err != nil || !got.Equal(v) || len(v.Diff(v)) != 0 {
			t.Fatalf("got %v, %v", got, err)
		}
	})
}

func TestMalformedVectorsAreRefused(t *testing.T) {
	one := vv.EncodeStamps([]vv.Stamp{{Writer: 1, Counter: 300}})
	for name, data := range map[string][]byte{
		"cut in a writer":  one[:5],
		"cut in a counter": one[:9],
		"repeated":         slices.Concat(one, one),
		"out of order":     vv.EncodeStamps([]vv.Stamp{{Writer: 2, Counter: 1}, {Writer: 1, Counter: 1}}),
		"too long":         slices.Repeat(one, vv.MaxWriters+1),
	} {
		if _, err := vv.Patch(nil, data); err == nil {
			t.Errorf("%s: accepted", name)
		}
	}
}

func TestStampText(t *testing.T) {
	s := vv.Stamp{Writer: 0xabc, Counter: 12}
	if got, err := vv.ParseStamp("0000000000000abc-12"); err != nil || got != s || s.String() != "0000000000000abc-12" {
		t.Errorf("%v parses as %v, %v", s, got, err)
	}
	for _, text := range []string{"", "abc", "abc-", "-1", "xyz-1", "abc--1"} {
		if _, err := vv.ParseStamp(text); err == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}

func TestAncestry(t *testing.T) {
	at := func(writer, counter int) vv.Stamp {
		return vv.Stamp{Writer: vv.Writer(writer), Counter: vv.Counter(counter)}
	}
	joined := vv.Ancestry{at(5, 1), at(2, 3)}.Join(vv.Ancestry{at(2, 7), at(9, 1)})
	if !slices.Equal(joined, vv.Ancestry{at(5, 1), at(2, 7), at(9, 1)}) || !joined.Has(at(2, 4)) || joined.Has(at(5, 2)) {
		t.Errorf("joined: %v", joined)
	}
	var long vv.Ancestry
	var old vv.Vector
	for writer := 100; writer > 0; writer-- {
		if long = append(long, at(writer, 1)); writer <= 90 {
			old = old.With(at(writer, 1))
		}
	}
	if got := long.Fold(old); !slices.Equal(got, long[:14]) {
		t.Errorf("ten recent ancestors and four old ones should stay, not %v", got)
	}
	if got := long.Fold(nil); !slices.Equal(got, slices.Concat(long[:24], long[76:])) {
		t.Errorf("both ends should stay, not %v", got)
	}
}
