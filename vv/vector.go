package vv

import (
	"cmp"
	"slices"
)

// Vector holds each writer's highest counter, sorted by writer, with no zero
// counters. The zero Vector covers nothing. Callers must not modify one.
type Vector []Stamp

func (v Vector) find(writer Writer) (int, bool) {
	return slices.BinarySearchFunc(v, writer, func(s Stamp, w Writer) int { return cmp.Compare(s.Writer, w) })
}

// Get returns the writer's highest counter, or 0.
func (v Vector) Get(writer Writer) Counter {
	if i, found := v.find(writer); found {
		return v[i].Counter
	}
	return 0
}

// Has reports whether v covers the update s.
func (v Vector) Has(s Stamp) bool { return s.Counter <= v.Get(s.Writer) }

// Covers reports whether v has every update that other has. Two vectors of
// which neither covers the other are concurrent.
func (v Vector) Covers(other Vector) bool {
	return !slices.ContainsFunc(other, func(s Stamp) bool { return !v.Has(s) })
}

// Equal reports whether both cover the same updates.
func (v Vector) Equal(other Vector) bool { return slices.Equal(v, other) }

// With returns the least vector that covers v and s.
func (v Vector) With(s Stamp) Vector {
	if v.Has(s) {
		return v
	}
	return v.Join(Vector{s})
}

// Join returns the least vector that covers both.
func (v Vector) Join(other Vector) Vector {
	return combine(v, other, func(a, b Counter) Counter { return max(a, b) })
}

// Meet returns the greatest vector that both cover.
func (v Vector) Meet(other Vector) Vector {
	return combine(v, other, func(a, b Counter) Counter { return min(a, b) })
}

// Sum counts the updates covered, so it grows along every causal chain.
func (v Vector) Sum() uint64 {
	var sum uint64
	for _, s := range v {
		sum += uint64(s.Counter)
	}
	return sum
}

// combine applies pick to each writer's counters. Equal vectors share their memory, because
// most vectors in use are equal and each has an entry for every run of every node.
func combine(a, b Vector, pick func(a, b Counter) Counter) Vector {
	if a.Equal(b) {
		return a
	}
	out := make(Vector, 0, max(len(a), len(b)))
	zip(a, b, func(writer Writer, x, y Counter) {
		if counter := pick(x, y); counter > 0 {
			out = append(out, Stamp{writer, counter})
		}
	})
	return out
}

// zip visits every writer of either vector, in order.
func zip(a, b Vector, visit func(writer Writer, inA, inB Counter)) {
	for len(a) > 0 || len(b) > 0 {
		switch {
		case len(b) == 0 || len(a) > 0 && a[0].Writer < b[0].Writer:
			visit(a[0].Writer, a[0].Counter, 0)
			a = a[1:]
		case len(a) == 0 || b[0].Writer < a[0].Writer:
			visit(b[0].Writer, 0, b[0].Counter)
			b = b[1:]
		default:
			visit(a[0].Writer, a[0].Counter, b[0].Counter)
			a, b = a[1:], b[1:]
		}
	}
}

// Before returns v without the given updates, and without all that follow them.
func (v Vector) Before(stamps []Stamp) Vector {
	before := slices.Clone(v)
	for i := range before {
		for _, stamp := range stamps {
			if stamp.Writer == before[i].Writer {
				before[i].Counter = min(before[i].Counter, max(1, stamp.Counter)-1)
			}
		}
	}
	return slices.DeleteFunc(before, func(s Stamp) bool { return s.Counter == 0 })
}
