package gitmerge

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"
)

const (
	branchPrefix = "refs/heads/"
	tagPrefix    = "refs/tags/"
	// ownPrefix has what is neither a branch nor a tag.
	ownPrefix = "refs/ficus/"
	stashRef  = "refs/stash"

	// maxWord keeps a ref's name within what a file's can be.
	maxWord = 64
)

// ownRefs is this side's refs, with the updates that are yet to be written.
type ownRefs struct {
	repository *repository
	// ids has the updates, and written does not.
	ids, written map[string]string
	// folders are the prefixes of the refs' names, which no ref can have as its own.
	folders map[string]bool
	notes   []Note
}

// readRefs leaves out symbolic refs, and those that each work tree has for itself.
func readRefs(g git) (map[string]string, error) {
	out, err := g.run("for-each-ref", "--format=%(objectname) %(refname) %(symref)")
	ids := map[string]string{}
	for line := range strings.SplitSeq(out, "\n") {
		if fields := strings.Split(line, " "); len(fields) == 3 && fields[2] == "" && !isInAny([]string{"refs/bisect", "refs/rewritten"}, fields[1]) {
			ids[fields[1]] = fields[0]
		}
	}
	return ids, err
}

func (r *repository) readOwnRefs() (*ownRefs, error) {
	written, err := readRefs(r.own())
	if err != nil {
		return nil, r.errorf("%w", err)
	}
	t := &ownRefs{repository: r, ids: map[string]string{}, written: written, folders: map[string]bool{}}
	for name, id := range written {
		t.set(name, id)
	}
	return t, nil
}

func (t *ownRefs) set(name, id string) {
	t.ids[name] = id
	for i := range len(name) {
		if name[i] == '/' {
			t.folders[name[:i]] = true
		}
	}
}

// clash returns the length of the ref whose name is a folder in another name, or zero.
func (t *ownRefs) clash(name string) int {
	for i := range len(name) {
		if name[i] == '/' && t.ids[name[:i]] != "" {
			return i
		}
	}
	return 0
}

func (t *ownRefs) isFree(name string) bool {
	return t.ids[name] == "" && !t.folders[name] && t.clash(name) == 0
}

// keep gives an object a ref with a name like the one that is wanted, unless it has that already.
func (t *ownRefs) keep(wanted, id string) string {
	for i := t.clash(wanted); i > 0; i = t.clash(wanted) {
		wanted = wanted[:i] + "-" + wanted[i+1:]
	}
	name := wanted
	for n := 2; t.ids[name] != id && !t.isFree(name); n++ {
		name = fmt.Sprintf("%s-%d", wanted, n)
	}
	t.set(name, id)
	return name
}

// note holds a report back until the updates are written.
func (t *ownRefs) note(n Note) { t.notes = append(t.notes, n) }

// commit writes the updates. It fails if another git has moved one of those refs meanwhile.
func (t *ownRefs) commit() error {
	r := t.repository
	var commands, targets []string
	for _, name := range slices.Sorted(maps.Keys(t.ids)) {
		switch id, old := t.ids[name], t.written[name]; {
		case old == "":
			commands, targets = append(commands, "create "+name, id), append(targets, id)
		case old != id:
			commands, targets = append(commands, "update "+name, id, old), append(targets, id)
		}
	}
	if len(commands) > 0 {
		if err := r.checkComplete(targets, slices.Collect(maps.Values(t.written))); err != nil {
			return err
		}
		if _, err := r.own().toTheEnd().reading(commands, "\x00").run("update-ref", "-m", "ficus resolve --merge", "-z", "--stdin"); err != nil {
			return r.errorf("%w", err)
		}
	}
	for _, n := range t.notes {
		r.note(n)
	}
	t.written, t.notes = maps.Clone(t.ids), nil
	return nil
}

// refWord makes a part of a ref's name from a text, which may be anything.
func refWord(text string) string {
	var word []byte
	for _, r := range text {
		if !unicode.IsLetter(r) && !unicode.IsDigit(r) && r != '-' {
			r = '_'
		}
		if len(word) < maxWord {
			word = append(word, string(r)...)
		}
	}
	if len(word) == 0 {
		return "_"
	}
	return string(word)
}

// ownRef names something of a side's that is neither a branch nor a tag.
func (s *side) ownRef(name string) string { return ownPrefix + refWord(s.Node) + "/" + name }

// conflictRef names a side's version of a ref, as a file's would be named.
func (s *side) conflictRef(name string) string {
	if strings.HasPrefix(name, branchPrefix) || strings.HasPrefix(name, tagPrefix) || strings.HasPrefix(name, ownPrefix) {
		return name + ".conflict-" + refWord(s.Node)
	}
	return s.ownRef(strings.TrimPrefix(name, "refs/"))
}
