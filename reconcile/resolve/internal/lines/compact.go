package lines

// run is a stretch of changed lines, perhaps empty, between two unchanged ones. The
// runs of two texts pair up in order.
type run struct {
	*side
	start, end int
}

func (s *side) runEnd(i int) int {
	for i < len(s.lines) && s.changed[i] {
		i++
	}
	return i
}

func (s *side) runStart(i int) int {
	for i > 0 && s.changed[i-1] {
		i--
	}
	return i
}

func (r *run) next() { r.start, r.end = r.end+1, r.runEnd(r.end+1) }

func (r *run) previous() { r.start, r.end = r.runStart(r.start-1), r.start-1 }

// up moves the run one line earlier if that gives the same text, and takes in a run
// that it then touches.
func (r *run) up() bool {
	if r.start == 0 || r.lines[r.start-1] != r.lines[r.end-1] {
		return false
	}
	r.changed[r.start-1], r.changed[r.end-1] = true, false
	r.start, r.end = r.runStart(r.start-1), r.end-1
	return true
}

func (r *run) down() bool {
	if r.end == len(r.lines) || r.lines[r.start] != r.lines[r.end] {
		return false
	}
	r.changed[r.start], r.changed[r.end] = false, true
	r.start, r.end = r.start+1, r.runEnd(r.end+1)
	return true
}

// compact joins the runs that can be joined, and puts each as late as it can go, or
// else opposite a change in the other text. So equal changes land in equal places.
func (s *side) compact(other *side) {
	r, facing := run{s, 0, s.runEnd(0)}, run{other, 0, other.runEnd(0)}
	for {
		if r.end > r.start {
			r.slide(&facing)
		}
		if r.end == len(s.lines) {
			return
		}
		r.next()
		facing.next()
	}
}

func (r *run) slide(facing *run) {
	opposed := false
	for size := 0; size != r.end-r.start; {
		size = r.end - r.start
		for r.up() {
			facing.previous()
		}
		for opposed = facing.end > facing.start; r.down(); {
			facing.next()
			opposed = opposed || facing.end > facing.start
		}
	}
	for opposed && facing.end == facing.start && r.up() {
		facing.previous()
	}
}
