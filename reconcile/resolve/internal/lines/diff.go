// Package lines compares and merges texts line by line, without changing a byte of
// any line. Where a change could be placed in several ways, it chooses as git does,
// so that both give the same merge; general diff libraries choose otherwise.
package lines

// line stands for a line's bytes: equal lines have equal numbers.
type line int32

// maxEdits bounds the search in one stretch of two texts. Past it, all the stretch
// counts as changed, which can only make a merge report an overlap.
const maxEdits = 4096

// hunk says that old[oldStart:oldEnd] became new[newStart:newEnd].
type hunk struct {
	oldStart, oldEnd, newStart, newEnd int
}

// side is one of two texts, and which of its lines the other lacks.
type side struct {
	lines   []line
	changed []bool
	// The search sees only the lines that occur in both texts.
	shared []line
	index  []int
}

func diff(old, now []line) []hunk {
	a, b := &side{lines: old, changed: make([]bool, len(old))}, &side{lines: now, changed: make([]bool, len(now))}
	head, tail := 0, 0
	for head < min(len(old), len(now)) && old[head] == now[head] {
		head++
	}
	for tail < min(len(old), len(now))-head && old[len(old)-1-tail] == now[len(now)-1-tail] {
		tail++
	}
	a.share(now, head, len(old)-tail)
	b.share(old, head, len(now)-tail)
	width := len(a.shared) + len(b.shared) + 3
	s := search{a: a, b: b, forward: make([]int, width), backward: make([]int, width), zero: len(b.shared) + 1}
	s.compare(0, len(a.shared), 0, len(b.shared))
	a.compact(b)
	b.compact(a)

	var hunks []hunk
	for i, j := 0, 0; i < len(old) || j < len(now); i, j = i+1, j+1 {
		h := hunk{i, a.runEnd(i), j, b.runEnd(j)}
		if h.oldEnd > i || h.newEnd > j {
			hunks = append(hunks, h)
		}
		i, j = h.oldEnd, h.newEnd
	}
	return hunks
}

func (s *side) share(other []line, start, end int) {
	occurs := make(map[line]bool, len(other))
	for _, l := range other {
		occurs[l] = true
	}
	for i := start; i < end; i++ {
		if s.changed[i] = !occurs[s.lines[i]]; !s.changed[i] {
			s.shared, s.index = append(s.shared, s.lines[i]), append(s.index, i)
		}
	}
}

// search is Myers's algorithm in linear space. Its slices give the furthest line of
// a that each diagonal has reached, from the start and from the end.
type search struct {
	a, b              *side
	forward, backward []int
	zero              int // where diagonal 0 lies in them
}

func (s *search) compare(aStart, aEnd, bStart, bEnd int) {
	a, b := s.a.shared, s.b.shared
	for aStart < aEnd && bStart < bEnd && a[aStart] == b[bStart] {
		aStart, bStart = aStart+1, bStart+1
	}
	for aStart < aEnd && bStart < bEnd && a[aEnd-1] == b[bEnd-1] {
		aEnd, bEnd = aEnd-1, bEnd-1
	}
	if aStart < aEnd && bStart < bEnd {
		if x, y, found := s.middle(aStart, aEnd, bStart, bEnd); found {
			s.compare(aStart, x, bStart, y)
			s.compare(x, aEnd, y, bEnd)
			return
		}
	}
	for _, i := range s.a.index[aStart:aEnd] {
		s.a.changed[i] = true
	}
	for _, i := range s.b.index[bStart:bEnd] {
		s.b.changed[i] = true
	}
}

// front is the range of diagonals that one direction of the search has reached.
type front struct {
	low, high int
	reach     []int
	outside   int // a value that loses to every real one
}

// widen takes the front one edit further, within the diagonals that exist.
func (f *front) widen(lowest, highest int) {
	if f.low > lowest {
		f.low--
		f.reach[f.low-1] = f.outside
	} else {
		f.low++
	}
	if f.high < highest {
		f.high++
		f.reach[f.high+1] = f.outside
	} else {
		f.high--
	}
}

func (f *front) has(diagonal int) bool { return f.low <= diagonal && diagonal <= f.high }

// middle finds a point halfway along a shortest way to turn a into b.
func (s *search) middle(aStart, aEnd, bStart, bEnd int) (x, y int, found bool) {
	a, b := s.a.shared, s.b.shared
	first, last := s.zero+aStart-bStart, s.zero+aEnd-bEnd
	lowest, highest, odd := s.zero+aStart-bEnd, s.zero+aEnd-bStart, (first-last)%2 != 0
	ahead, behind := front{first, first, s.forward, -1}, front{last, last, s.backward, aEnd + bEnd + 1}
	ahead.reach[first], behind.reach[last] = aStart, aEnd
	for range maxEdits {
		ahead.widen(lowest, highest)
		for d := ahead.high; d >= ahead.low; d -= 2 {
			x = max(ahead.reach[d-1]+1, ahead.reach[d+1])
			for y = x - (d - s.zero); x < aEnd && y < bEnd && a[x] == b[y]; y++ {
				x++
			}
			if ahead.reach[d] = x; odd && behind.has(d) && behind.reach[d] <= x {
				return x, y, true
			}
		}
		behind.widen(lowest, highest)
		for d := behind.high; d >= behind.low; d -= 2 {
			x = min(behind.reach[d-1], behind.reach[d+1]-1)
			for y = x - (d - s.zero); x > aStart && y > bStart && a[x-1] == b[y-1]; y-- {
				x--
			}
			if behind.reach[d] = x; !odd && ahead.has(d) && x <= ahead.reach[d] {
				return x, y, true
			}
		}
	}
	return 0, 0, false
}
