package sim

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	"ficus/api"
	"ficus/vv"
)

// Every write has a token, a short word that stands for its bytes. One that
// starts with "big" has a hole inside, and so is stored as a tree of blobs.
func bytesOf(token string) []byte {
	if strings.HasPrefix(token, "big") {
		return slices.Concat([]byte(token), make([]byte, 4096), []byte(token+"."))
	}
	if token == emptyToken {
		return nil
	}
	return []byte(token)
}

// entry is what a user can find out about one path.
type entry struct {
	api.Stat
	path     string
	at       api.Place
	xattr    string
	token    string // of the shown side
	data     api.Ref
	absent   bool // its bytes cannot be read
	local    bool
	conflict api.ConflictKind
	siblings []sibling
	seen     []vv.Stamp // of all the conflict's versions
}

type sibling struct {
	token  string
	object api.ObjectID
	api.Content
}

func (e *entry) isDir() bool { return e.Kind == api.KindDir }

// view is all that a node shows, parents first.
type view struct {
	entries []*entry
	byPath  map[string]*entry
}

const xattrName = "user.x"

// observe reads a node's whole tree, without opening a file: closing one could
// publish something. It fails unless the tree is well formed.
func (n *node) observe() *view {
	root := &entry{Stat: must(n.Stat(api.Root)), path: "."}
	v := &view{entries: []*entry{root}, byPath: map[string]*entry{".": root}}
	conflicts := must(n.Conflicts())
	names := map[api.ObjectID]uint32{}
	for i := 0; i < len(v.entries); i++ {
		e := v.entries[i]
		if value, err := n.Xattr(e.ID, xattrName); !errors.Is(err, api.ErrNoAttr) {
			e.xattr = string(must(value, err))
		}
		if names[e.ID]++; e.isDir() && names[e.ID] > 1 {
			fail(malformed, "%s shows the folder %s twice", n.name, e.path)
		} else if e.isDir() {
			n.list(v, e)
		} else {
			conflicts = n.inspect(e, conflicts)
		}
	}
	if len(conflicts) > 0 {
		fail(malformed, "%s lists a conflict at %s, where it shows no file", n.name, conflicts[0].Path)
	}
	for _, e := range v.entries {
		// A name at which a file is hidden counts too, and a twin hides unseen.
		hidden := e.Links > names[e.ID] && (n.world.judge.twins || slices.ContainsFunc(v.entries, func(other *entry) bool {
			return other.ID != e.ID && slices.ContainsFunc(other.siblings, func(s sibling) bool { return s.object == e.ID })
		}))
		if !e.isDir() && e.Links != names[e.ID] && !hidden {
			fail(malformed, "%s gives %s %d links, and %d names", n.name, e.path, e.Links, names[e.ID])
		}
	}
	return v
}

func (n *node) list(v *view, dir *entry) {
	links := uint32(2)
	for _, child := range must(n.ReadDir(dir.ID, "", 1<<20)) {
		e := &entry{Stat: child.Stat, path: path.Join(dir.path, child.Name), at: api.Place{Parent: dir.ID, Name: child.Name}, local: n.IsLocal(child.Stat.ID)}
		if v.byPath[e.path] != nil || e.isDir() && e.Parent != dir.ID {
			fail(malformed, "%s lists %s twice, or with another parent", n.name, e.path)
		}
		if e.isDir() {
			links++
		}
		v.entries, v.byPath[e.path] = append(v.entries, e), e
	}
	if dir.Links != links {
		fail(malformed, "%s gives the folder %s %d links, not %d", n.name, dir.path, dir.Links, links)
	}
}

// inspect fills in a file's versions, and takes its conflict from the list.
func (n *node) inspect(e *entry, conflicts []api.Conflict) []api.Conflict {
	var versions []api.Version
	if i := slices.IndexFunc(conflicts, func(c api.Conflict) bool { return c.Path == e.path }); i >= 0 {
		e.conflict, versions = conflicts[i].Kind, conflicts[i].Versions
		conflicts = slices.Delete(conflicts, i, i+1)
	} else if h := n.unsealed(e); h != nil {
		// Asking for its versions would seal it.
		versions = []api.Version{{Object: e.ID, Shown: true, Content: api.Content{Data: n.world.ref(h.base)}}}
	} else {
		versions = must(n.Versions(e.at))
	}
	for _, version := range versions {
		if e.seen = append(e.seen, version.Content.Stamp); version.Deleted || version.Kind == api.KindDir || !e.local && n.IsLocal(version.Object) {
			continue
		}
		token := n.world.tokenOf(version.Content)
		if e.siblings = append(e.siblings, sibling{token, version.Object, version.Content}); version.Shown {
			e.token, e.data = token, version.Content.Data
		}
	}
	if e.token == "" || e.Kind == api.KindSymlink && e.Target != e.token {
		fail(malformed, "%s shows none of the versions of %s", n.name, e.path)
	}
	if e.Kind == api.KindFile {
		e.absent = !n.stores(e.data)
		if n.unsealed(e) == nil && e.Size != e.data.Size || e.absent && !n.OnDemand() && len(n.Status().Missing) == 0 {
			fail(malformed, "%s gives %s the wrong size, or cannot read it and is not looking for its bytes", n.name, e.path)
		}
	}
	return conflicts
}

func (n *node) stores(data api.Ref) bool {
	content := n.Content(data)
	defer content.Close()
	got := make([]byte, data.Size)
	_, err := content.ReadAt(got, 0)
	if errors.Is(err, api.ErrAbsent) {
		return false
	}
	if token := n.world.tokens[data]; err != nil && !errors.Is(err, io.EOF) || data.Size > 0 && !bytes.Equal(got, bytesOf(token)) {
		fail(malformed, "%s reads %s as %q: %v", n.name, token, got, err)
	}
	return true
}

func (w *world) tokenOf(c api.Content) string {
	token, known := w.tokens[c.Data]
	switch {
	case c.Target != "":
		return c.Target
	case !known:
		fail(malformed, "nobody wrote the bytes of version %s", c.Stamp)
	}
	return token
}

func (v *view) children(dir *entry) []*entry {
	return slices.DeleteFunc(slices.Clone(v.entries[1:]), func(e *entry) bool { return e.at.Parent != dir.ID })
}

func (v *view) holds(token string) bool {
	return slices.ContainsFunc(v.entries, func(e *entry) bool {
		return slices.ContainsFunc(e.siblings, func(s sibling) bool { return s.token == token })
	})
}

func (e *entry) tokens() []string {
	var tokens []string
	for _, s := range e.siblings {
		tokens = append(tokens, s.token)
	}
	slices.Sort(tokens)
	return tokens
}

// shared is what must be the same on all nodes that have heard the same. It leaves
// out whatever depends on the side that is shown. Local files move their folder's time on one node.
func (v *view) shared(folderTimes bool) string {
	var lines []string
	for _, e := range v.entries {
		line := fmt.Sprintf("%s %s %v", e.path, e.conflict, e.tokens())
		if e.conflict != "" {
			line += fmt.Sprint(" ", e.seen)
		}
		if len(e.siblings) <= 1 {
			line += fmt.Sprintf(" kind=%d mode=%o x=%s links=%d", e.Kind, e.Mode, e.xattr, e.Links)
		}
		if len(e.siblings) <= 1 && (folderTimes || !e.isDir()) {
			line += fmt.Sprint(" mtime=", e.Mtime)
		}
		lines = append(lines, line)
	}
	return strings.Join(lines, "\n")
}

// difference lists the lines that only one of two texts has.
func difference(a, b string) string {
	var out strings.Builder
	for i, pair := range [][2]string{{a, b}, {b, a}} {
		other := strings.Split(pair[1], "\n")
		for line := range strings.SplitSeq(pair[0], "\n") {
			if !slices.Contains(other, line) {
				fmt.Fprintf(&out, "\n  %c %s", "-+"[i], line)
			}
		}
	}
	return out.String()
}
