package sim

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"slices"
	"sync"

	"ficus/api"
	"ficus/physical"
)

// handle is a file that stays open for writing. All on one generation are one.
type handle struct {
	api.File
	world      *world
	id         api.ObjectID
	generation api.Generation
	base       string // the token that it continues
	unsealed   string // written, and not yet flushed
	unlinked   bool   // its user removed it, so writes go nowhere
	shared     *handle
}

func (h *handle) on(e *entry) bool { return h.id == e.ID && h.generation == e.Generation }

func (n *node) handleStep(verb string, args []string) bool {
	switch verb {
	case "open":
		e := n.view.byPath[args[1]]
		if n.handles[args[0]] == nil && e != nil && e.Kind == api.KindFile && !e.absent && n.writable() && n.handleOn(e) == nil {
			n.handles[args[0]] = n.open(e)
		}
	case "scribble", "put":
		if n.flush(); n.handles[args[0]] != nil {
			n.handles[args[0]].writeUnsealed(args[1])
		}
		if verb == "put" {
			n.flush()
		}
	case "close":
		n.close(args[0])
	default:
		return false
	}
	return true
}

func (n *node) handleOn(e *entry) *handle {
	for _, name := range slices.Sorted(maps.Keys(n.handles)) {
		if n.handles[name].on(e) {
			return n.handles[name]
		}
	}
	return nil
}

func (n *node) unsealed(e *entry) *handle {
	for _, h := range n.handles {
		if h.on(e) && h.unsealed != "" {
			return h
		}
	}
	return nil
}

func (n *node) open(e *entry) *handle {
	file := must(n.Open(e.ID, e.Generation, api.ReadWrite))
	return &handle{File: file, world: n.world, id: e.ID, generation: e.Generation, base: e.token, shared: n.handleOn(e)}
}

func (h *handle) writeUnsealed(token string) {
	h.world.ref(token)
	check(h.Truncate(0))
	must(h.WriteAt(bytesOf(token), 0))
	h.unsealed = token
}

// flush seals the one handle, if any, that has unsealed writes. Every operation
// starts with it, so that none seals a file without the judge's knowledge.
func (n *node) flush() {
	for _, h := range n.handles {
		if h.unsealed != "" {
			n.seal(h)
		}
	}
}

func (n *node) seal(h *handle) {
	op, token := &operation{node: n, want: n.view.looks()}, h.unsealed
	i := slices.IndexFunc(n.view.entries, h.on)
	for _, e := range n.view.entries {
		if slices.ContainsFunc(e.siblings, func(s sibling) bool { return s.object == h.id }) || e.ID == h.id {
			op.place(e.path)
		}
	}
	switch {
	case h.unlinked, i >= 0 && token == h.base:
	case i >= 0:
		op.alter(h.id, func(l *look) { l.token = token })
		op.writes, op.destroys = []write{{token: token}}, []string{h.base}
	default:
		// It is concurrent with whatever took its place, so things may appear.
		op.want, op.writes, op.destroys = nil, []write{{token: token}}, []string{h.base}
	}
	if h.base, h.unsealed = token, ""; h.shared != nil {
		h.shared.base = token
	}
	op.commit(h.Flush())
}

func (n *node) close(name string) {
	h := n.handles[name]
	if h == nil {
		return
	}
	n.flush()
	got := make([]byte, len(bytesOf(h.base))+1)
	if size, err := h.ReadAt(got, 0); !errors.Is(err, io.EOF) || !bytes.Equal(got[:size], bytesOf(h.base)) {
		fail(jump, "a handle of %s on %s reads %q: %v", n.name, h.base, got[:size], err)
	}
	check(h.Close())
	delete(n.handles, name)
	n.review()
}

func (n *node) closeAll() {
	for _, name := range slices.Sorted(maps.Keys(n.handles)) {
		n.close(name)
	}
}

func (w *world) store(content *physical.Content, token string) api.Ref {
	size := must(content.WriteAt(bytesOf(token), 0))
	ref := must(content.Seal(int64(size)))
	w.tokens[ref] = token
	return ref
}

// refs remembers the tokens' hashes for all worlds.
var refs sync.Map

// ref returns the hash of a token's bytes, by which the judge knows a version.
func (w *world) ref(token string) api.Ref {
	ref, found := refs.Load(token)
	if !found {
		content := must(physical.NewMemory(api.VolumeID{}, 1, physical.Options{})).Content(api.Ref{})
		defer content.Close()
		ref = w.store(content, token)
		refs.Store(token, ref)
	}
	w.tokens[ref.(api.Ref)] = token
	return ref.(api.Ref)
}
