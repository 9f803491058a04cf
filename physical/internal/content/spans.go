package content

import (
	"slices"
	"sort"
)

// zeros is the value of span.at for a span that has no bytes in memory.
const zeros = -1

// span is a changed range of a file.
type span struct {
	start, end int64
	at         int64 // where its bytes start in the draft's arena, or zeros
}

// from returns the part of s from pos on.
func (s span) from(pos int64) span {
	if s.at != zeros {
		s.at += pos - s.start
	}
	s.start = pos
	return s
}

func (s span) continues(before span) bool {
	return before.end == s.start && before.from(s.start).at == s.at
}

// spans are in order and do not overlap.
type spans []span

// after returns the index of the first span that ends after pos.
func (list spans) after(pos int64) int {
	return sort.Search(len(list), func(i int) bool { return list[i].end > pos })
}

// put lays s over the list.
func (list spans) put(s span) spans {
	first, last := list.after(s.start), list.after(s.end)
	pieces := make([]span, 0, 3)
	if first < len(list) && list[first].start < s.start {
		pieces = append(pieces, span{list[first].start, s.start, list[first].at})
	} else if first > 0 && s.continues(list[first-1]) {
		first--
		s.start, s.at = list[first].start, list[first].at
	}
	pieces = append(pieces, s)
	if last < len(list) && list[last].start < s.end {
		pieces = append(pieces, list[last].from(s.end))
		last++
	}
	return slices.Replace(list, first, last, pieces...)
}

// cut drops all from size on.
func (list spans) cut(size int64) spans {
	keep := list.after(size)
	if keep < len(list) && list[keep].start < size {
		list[keep].end = size
		keep++
	}
	return list[:keep]
}
