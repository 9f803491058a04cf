package lines

import (
	"bytes"
	"slices"
)

// Style says what a merge does where both sides changed the same lines.
type Style uint8

// The styles of merge.
const (
	Markers Style = iota // show both between conflict markers
	Union                // keep the lines of both, the first side's first
)

// Side is one of two texts to merge.
type Side struct {
	Label string // ASCII, for conflict markers
	Text  []byte
}

// Merged is the result of a merge.
type Merged struct {
	Text []byte
	// Overlaps gives the line of the base at which each pair of conflict markers lies.
	Overlaps []int
}

// Merge applies to base the changes that each side made to it. Changes that touch
// or overlap must be equal.
func Merge(base []byte, first, second Side, style Style) (Merged, error) {
	e, err := commonEncoding(base, first.Text, second.Text)
	if err != nil {
		return Merged{}, err
	}
	m := merger{numbering: numbering{encoding: e, numbers: map[string]line{}}, style: style, labels: [2]string{first.Label, second.Label}}
	m.crlf = bytes.Contains(first.Text, e.encodeASCII("\r\n")) || bytes.Contains(second.Text, e.encodeASCII("\r\n"))
	old := m.split(base)
	sides := [2]*changes{{lines: m.split(first.Text)}, {lines: m.split(second.Text)}}
	for _, s := range sides {
		s.hunks = diff(old, s.lines)
	}
	m.Text = []byte(e.bom)
	done := 0
	for len(sides[0].hunks)+len(sides[1].hunks) > 0 {
		start, end, spans, touched := nextRegion(sides)
		m.emit(old[done:start])
		switch done = end; {
		case !touched[1]:
			m.emit(spans[0])
		case !touched[0] || slices.Equal(spans[0], spans[1]):
			m.emit(spans[1])
		default:
			m.overlap(start, spans[0], spans[1])
		}
	}
	m.emit(old[done:])
	return m.Merged, nil
}

// changes is a side, and the hunks of it that are still to be merged.
type changes struct {
	lines []line
	hunks []hunk
	shift int // how many lines the hunks so far have added
}

// nextRegion takes the next hunk and all that touch it. It returns the lines of the
// base that they cover, and what each side has in their place.
func nextRegion(sides [2]*changes) (start, end int, spans [2][]line, touched [2]bool) {
	start = -1
	for _, s := range sides {
		if len(s.hunks) > 0 && (start < 0 || s.hunks[0].oldStart < start) {
			start = s.hunks[0].oldStart
		}
	}
	from := [2]int{start + sides[0].shift, start + sides[1].shift}
	end = start
	for grew := true; grew; {
		grew = false
		for i, s := range sides {
			if len(s.hunks) > 0 && s.hunks[0].oldStart <= end {
				h := s.hunks[0]
				end, s.shift, s.hunks = max(end, h.oldEnd), h.newEnd-h.oldEnd, s.hunks[1:]
				grew, touched[i] = true, true
			}
		}
	}
	for i, s := range sides {
		spans[i] = s.lines[from[i] : end+s.shift]
	}
	return start, end, spans, touched
}

type merger struct {
	numbering
	Merged
	style  Style
	labels [2]string
	crlf   bool
}

// add appends a line, after ending the last one if that was the end of its file.
func (m *merger) add(text []byte) {
	if len(m.Text) > len(m.bom) && !bytes.HasSuffix(m.Text, []byte(m.newline)) {
		m.Text = append(m.Text, m.lineEnd()...)
	}
	m.Text = append(m.Text, text...)
}

func (m *merger) lineEnd() []byte {
	if m.crlf {
		return m.encodeASCII("\r\n")
	}
	return m.encodeASCII("\n")
}

func (m *merger) emit(lines []line) {
	for _, l := range lines {
		m.add(m.texts[l])
	}
}

// overlap emits the lines that both sides have once, and the rest in the merge's style.
func (m *merger) overlap(at int, first, second []line) {
	marker := func(text string) {
		if m.style == Markers {
			m.add(append(m.encodeASCII(text), m.lineEnd()...))
		}
	}
	done := 0
	for _, h := range diff(first, second) {
		m.emit(first[done:h.oldStart])
		marker("<<<<<<< " + m.labels[0])
		m.emit(first[h.oldStart:h.oldEnd])
		marker("=======")
		m.emit(second[h.newStart:h.newEnd])
		marker(">>>>>>> " + m.labels[1])
		done = h.oldEnd
	}
	if m.emit(first[done:]); m.style == Markers {
		m.Overlaps = append(m.Overlaps, at+1)
	}
}

// HasMarkers reports whether a text has a line that opens a conflict marker.
func HasMarkers(text []byte) bool {
	e, _ := detect(text) // binary content is searched as it is
	open := e.encodeASCII("<<<<<<< ")
	return bytes.HasPrefix(bytes.TrimPrefix(text, []byte(e.bom)), open) || bytes.Contains(text, append([]byte(e.newline), open...))
}
