package sim

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"ficus/api"
)

// A file operation says what POSIX makes of the tree that the node showed, and
// nothing else may change.

const orphanage = "lost+found"

// look is what a program sees at a path.
type look struct {
	kind  api.Kind
	mode  api.Mode
	token string
	xattr string
}

type looks map[string]look

func (v *view) looks() looks {
	all := looks{}
	for _, e := range v.entries {
		all[e.path] = look{e.Kind, e.Mode, e.token, e.xattr}
	}
	return all
}

func (l looks) String() string {
	var lines []string
	for _, p := range slices.Sorted(maps.Keys(l)) {
		lines = append(lines, fmt.Sprintf("%s kind=%d mode=%o %s x=%s", p, l[p].kind, l[p].mode, l[p].token, l[p].xattr))
	}
	return strings.Join(lines, "\n")
}

func within(p, top string) bool { return p == top || strings.HasPrefix(p, top+"/") }

// cut takes a subtree out, and returns it under another name.
func (l looks) cut(from, to string) looks {
	moved := looks{}
	for p, look := range l {
		if within(p, from) {
			moved[to+p[len(from):]] = look
			delete(l, p)
		}
	}
	return moved
}

// operation is a file operation under way.
type operation struct {
	*node
	event
	want looks
	// loose lists paths that only have to exist, and free those that need not.
	loose, free []string
}

// refuse checks that an operation failed as it should, and changed nothing.
func (op *operation) refuse(err, want error) {
	if !errors.Is(err, want) {
		fail(failed, "got the error %v, not %v", err, want)
	}
	op.judgeView(op.compare())
}

func (op *operation) commit(err error) {
	check(err)
	op.world.judge.noteDuplicates(op.writes)
	v := op.compare()
	op.crossings(&op.event, v)
	op.trashes = newInTrash(op.view, v)
	for _, token := range op.destroys {
		if !v.holds(token) && op.showsAll() {
			op.gone = append(op.gone, token)
		}
	}
	op.act(&op.event)
	op.view = op.view.withoutLocals()
	op.judgeView(v)
}

func (j *judge) noteDuplicates(writes []write) {
	for _, w := range writes {
		_, held := j.kin.holders[w.token]
		j.twins = j.twins || held
	}
}

// compare observes the node, which must show what the operation wants.
func (op *operation) compare() *view {
	v := op.observe()
	// A shared file gets its name back from a local one that has gone.
	freed := slices.ContainsFunc(op.view.entries, func(e *entry) bool {
		name, _, aside := strings.Cut(e.path, ".conflict-")
		was, now := op.view.byPath[name], v.byPath[name]
		return aside && was != nil && (was.local || op.lingers(was)) && (now == nil || now.ID != was.ID)
	})
	if op.want == nil || freed {
		return v
	}
	got := v.looks()
	for _, p := range op.loose {
		if _, found := got[p]; found {
			op.want[p] = got[p]
		}
	}
	for _, p := range append(op.free, orphanage) {
		if _, found := got[p]; found && p != orphanage {
			op.want[p] = got[p]
		} else if !found {
			delete(op.want, p)
		}
	}
	if !maps.Equal(got, op.want) {
		fail(jump, "%s should show (-), and shows (+):%s", op.name, difference(op.want.String(), got.String()))
	}
	return v
}
