package policy

import (
	"cmp"
	"slices"
	"strings"

	"ficus/api"
)

// Match is a policy that applies to a path, and the pattern by which it does.
type Match struct {
	Entry   *Entry // nil for none
	Pattern *Pattern
	// From is the step of the path that lies in the policy's folder, and To is the
	// step that matched: the last, or a folder on the way.
	From, To int
}

// compare orders matches by specificity, the highest last: first by the depth of the policy's
// folder, then by the literal characters in its pattern.
func (m Match) compare(other Match) int {
	if m.Entry == nil || other.Entry == nil {
		return cmp.Compare(boolToInt(m.Entry != nil), boolToInt(other.Entry != nil))
	}
	return cmp.Or(cmp.Compare(m.From, other.From), cmp.Compare(m.Pattern.weight, other.Pattern.weight),
		cmp.Compare(m.To, other.To), cmp.Compare(m.Entry.ID, other.Entry.ID))
}

func boolToInt(yes bool) int {
	if yes {
		return 1
	}
	return 0
}

// Matches lists every policy that applies to a path or to a folder above it, in the order of
// the steps that they match.
func (p *Plan) Matches(path []api.Step) (matches []Match) {
	type scope struct {
		entries      []*Entry
		from, offset int
	}
	var scopes []scope
	var spelled strings.Builder
	git := len(path) // the step that is a repository's own folder
	strict := false
	for i, step := range path {
		if i > 0 {
			spelled.WriteByte('/')
		}
		for _, folder := range append(slices.Clip(step.Parts), step.Folder) {
			if entries := p.byFolder[folder]; entries != nil {
				scopes = append(scopes, scope{entries, i, spelled.Len()})
			}
		}
		if spelled.WriteString(step.Name); step.Name == ".git" {
			git = min(git, i)
		}
		if step.Repository {
			git = min(git, i-1)
		}
		strict = strict || step.Strict
		for _, s := range scopes {
			for _, e := range s.entries {
				pattern := e.match(spelled.String()[s.offset:], step.IsDir)
				// Local patterns do not reach into .git unless they name it. Otherwise "logs"
				// or "build" would break the repository by dropping its reflog or a branch.
				reaches := i < git || git < s.from || len(e.List) == 0 && strings.Contains(e.Name, ".git")
				if pattern != nil && (!e.Local || reaches && !strict) {
					matches = append(matches, Match{e, pattern, s.from, i})
				}
			}
		}
	}
	return matches
}

// match returns the last of the policy's patterns that matches a path.
func (e *Entry) match(path string, isDir bool) *Pattern {
	for i := len(e.patterns) - 1; i >= 0; i-- {
		if e.patterns[i].Matches(path, isDir) {
			return &e.patterns[i]
		}
	}
	return nil
}

// Covers reports whether the policy matches a file, by its path from the policy's folder.
// Another policy may outrank it there.
func (e *Entry) Covers(file string) bool {
	return slices.ContainsFunc(e.patterns, func(p Pattern) bool { return !p.Negated && p.Covers(file) })
}

// Find returns the policy that places a path's copies, and the one that makes it local.
// Everything in a local folder is local, so a local policy yields only to one that matches the
// same step of the path.
func (p *Plan) Find(path []api.Step) (placing, local Match) { return choose(p.Matches(path)) }

// unitRule lets the most specific match at each step decide. A unit is only the folder that
// matches, but NoUnit holds below it too.
func unitRule(matches []Match, path []api.Step) (unit api.PolicyID, noUnit bool) {
	for _, m := range matches {
		outranked := func(other Match) bool { return other.Entry.IsAboutUnits() && other.To == m.To && other.compare(m) > 0 }
		switch {
		case !m.Entry.IsAboutUnits() || m.Pattern.Negated || slices.ContainsFunc(matches, outranked):
		case m.Entry.NoUnit:
			noUnit = true
		case m.To == len(path)-1 && path[m.To].IsDir:
			unit = m.Entry.ID
		}
	}
	return unit, noUnit
}

func choose(matches []Match) (placing, local Match) {
	isAboutUnits := func(m Match) bool { return m.Entry.IsAboutUnits() }
	if slices.ContainsFunc(matches, isAboutUnits) {
		matches = slices.DeleteFunc(slices.Clone(matches), isAboutUnits)
	}
	for _, m := range matches {
		outranked := func(other Match) bool { return other.To == m.To && other.compare(m) > 0 }
		excepted := func(other Match) bool { return other.Entry == m.Entry && other.To > m.To && other.Pattern.Negated }
		switch {
		case m.Pattern.Negated:
		case !m.Entry.Local && m.compare(placing) > 0 && !slices.ContainsFunc(matches, excepted):
			placing = m
		case m.Entry.Local && local.Entry == nil && !slices.ContainsFunc(matches, outranked):
			local = m
		}
	}
	return placing, local
}
