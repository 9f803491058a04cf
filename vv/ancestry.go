package vv

import "slices"

// MaxAncestry bounds an Ancestry, and so the size of a record.
const MaxAncestry = 48

// Ancestry is the version vector of one file version: for each writer, its last update among
// the version's ancestors, newest first. It finds merge bases and tells which side of a
// conflict a version continues. It never decides which versions survive, so it is safe to
// shorten with Fold.
type Ancestry []Stamp

// Has reports whether s, a version of the same file, is an ancestor.
func (a Ancestry) Has(s Stamp) bool {
	return slices.ContainsFunc(a, func(e Stamp) bool { return e.Writer == s.Writer && e.Counter >= s.Counter })
}

// Join returns the union of both ancestries, with a's entries first.
func (a Ancestry) Join(older Ancestry) Ancestry {
	out := slices.Clone(a)
	for _, s := range older {
		i := slices.IndexFunc(out, func(e Stamp) bool { return e.Writer == s.Writer })
		if i < 0 {
			out = append(out, s)
		} else {
			out[i].Counter = max(out[i].Counter, s.Counter)
		}
	}
	return out
}

// Common returns, for each writer, its last update that both have.
func (a Ancestry) Common(other Ancestry) Ancestry {
	var common Ancestry
	for _, s := range a {
		if i := slices.IndexFunc(other, func(e Stamp) bool { return e.Writer == s.Writer }); i >= 0 {
			common = append(common, Stamp{s.Writer, min(s.Counter, other[i].Counter)})
		}
	}
	return common
}

// Fold shortens an ancestry. Of the ancestors that every member has, only the newest few can
// still be a merge base, so it drops the rest. Past MaxAncestry it drops the middle, because
// versions fork either when a member goes offline or near the present.
func (a Ancestry) Fold(everywhere Vector) Ancestry {
	spare := 4
	var out Ancestry
	for _, s := range a {
		if everywhere.Has(s) {
			if spare == 0 {
				break
			}
			spare--
		}
		out = append(out, s)
	}
	if extra := len(out) - MaxAncestry; extra > 0 {
		out = slices.Delete(out, MaxAncestry/2, MaxAncestry/2+extra)
	}
	return out
}
