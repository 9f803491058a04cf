package policy

import (
	"cmp"
	"fmt"
	"maps"
	"math/bits"
	"slices"
	"strings"

	"ficus/api"
)

// oracle picks the holders of each policy. A policy's holders depend on each other, so it
// keeps those groups few and overlapping: a lost node then affects few others.
type oracle struct {
	members    []api.Member // that are active, in id order
	neighbours map[api.MemberID]map[api.MemberID]bool
	load       map[api.MemberID]int64
}

// ClassOf returns a member's class.
func ClassOf(m *api.Member) string { return cmp.Or(m.Class, DefaultClass) }

func assign(entries []*Entry, members []api.Member) {
	o := oracle{
		members:    slices.DeleteFunc(slices.Clone(members), func(m api.Member) bool { return m.Retired }),
		neighbours: map[api.MemberID]map[api.MemberID]bool{}, load: map[api.MemberID]int64{},
	}
	// The holders that stay are all counted before any new one is picked.
	wanting := make([]map[string]int, len(entries))
	for i, e := range entries {
		e.Holders, e.Unmet = nil, nil
		wanting[i] = o.keep(e)
	}
	for i, e := range entries {
		for _, class := range slices.Sorted(maps.Keys(wanting[i])) {
			o.fill(e, class, wanting[i][class])
		}
	}
}

func (o *oracle) find(matches func(api.Member) bool) *api.Member {
	if i := slices.IndexFunc(o.members, matches); i >= 0 {
		return &o.members[i]
	}
	return nil
}

// unfit says why a member cannot be a holder, if so.
func unfit(e *Entry, m *api.Member) string {
	switch {
	case slices.Contains(e.recorded.lost, m.ID):
		return "has been silent too long"
	case m.OnDemand && (slices.Contains(m.Refuses, e.ID) || m.Limited && m.Quota == 0):
		return "has no room for it"
	}
	return ""
}

// keep takes the named nodes, and the recorded holders that still fit. It returns how many
// more of each class are wanted. A named node counts for its class, and if it is unfit another
// of that class replaces it.
func (o *oracle) keep(e *Entry) map[string]int {
	wanting, named := map[string]int{}, map[string]int{}
	for _, c := range e.Copies {
		wanting[c.Class] = c.Count
	}
	var fixed []*api.Member
	for _, name := range e.On {
		m := o.find(func(m api.Member) bool { return m.Name == name })
		if m == nil {
			e.Unmet = append(e.Unmet, fmt.Sprintf("no member is called %q", name))
			continue
		}
		named[ClassOf(m)]++
		wanting[ClassOf(m)] = max(wanting[ClassOf(m)], named[ClassOf(m)])
		if why := unfit(e, m); why != "" {
			e.Unmet = append(e.Unmet, fmt.Sprintf("%q %s", name, why))
		}
		fixed = append(fixed, m)
	}
	for _, id := range e.recorded.holders {
		if m := o.find(func(m api.Member) bool { return m.ID == id }); m != nil {
			fixed = append(fixed, m)
		}
	}
	for _, m := range fixed {
		if wanting[ClassOf(m)] > 0 && unfit(e, m) == "" && !slices.Contains(e.Holders, m.ID) {
			wanting[ClassOf(m)]--
			o.add(e, m.ID)
		}
	}
	return wanting
}

func (o *oracle) add(e *Entry, id api.MemberID) {
	link := func(from, to api.MemberID) {
		if o.neighbours[from] == nil {
			o.neighbours[from] = map[api.MemberID]bool{}
		}
		o.neighbours[from][to] = true
	}
	for _, other := range e.Holders {
		link(id, other)
		link(other, id)
	}
	e.Holders, o.load[id] = append(e.Holders, id), o.load[id]+e.recorded.bytes
}

func (o *oracle) fill(e *Entry, class string, wanted int) {
	var candidates []*api.Member
	var passed []string
	for i := range o.members {
		m := &o.members[i]
		if ClassOf(m) != class || slices.Contains(e.Holders, m.ID) {
			continue
		}
		why := unfit(e, m)
		if why == "" && m.OnDemand && m.Limited && o.load[m.ID]+e.recorded.bytes > m.Quota {
			why = "has too small a quota"
		}
		if why == "" {
			candidates = append(candidates, m)
		} else if len(passed) < 5 {
			passed = append(passed, fmt.Sprintf("%q %s", m.Name, why))
		}
	}
	for ; wanted > 0 && len(candidates) > 0; wanted-- {
		cost := o.costs(e)
		best := slices.MinFunc(candidates, func(a, b *api.Member) int { return slices.Compare(cost(a), cost(b)) })
		candidates = slices.DeleteFunc(candidates, func(m *api.Member) bool { return m == best })
		o.add(e, best.ID)
	}
	if wanted > 0 {
		lack := fmt.Sprintf("it needs %d more of the class %q", wanted, class)
		e.Unmet = append(e.Unmet, strings.Join(append([]string{lack}, passed...), ", and "))
	}
}

// costs ranks the candidates for one more copy, the best lowest. It prefers a new site, then a
// full replica, then the fewest neighbours outside this policy's holders, then the fewest
// neighbours. A hash of the ids breaks ties, differently for each policy.
func (o *oracle) costs(e *Entry) func(*api.Member) []uint64 {
	sites := map[string]bool{}
	for _, id := range e.Holders {
		sites[o.find(func(m api.Member) bool { return m.ID == id }).Site] = true
	}
	return func(m *api.Member) []uint64 {
		around := o.neighbours[m.ID]
		outsiders := len(around)
		for _, id := range e.Holders {
			outsiders -= boolToInt(around[id])
		}
		high, low := bits.Mul64(uint64(m.ID)^uint64(e.ID), 0x9e3779b97f4a7c15)
		return []uint64{uint64(boolToInt(sites[m.Site])), uint64(boolToInt(m.OnDemand)), uint64(outsiders), uint64(len(around)), high ^ low}
	}
}
