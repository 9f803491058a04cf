package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

type graftPoint struct {
	Path, Volume, Host    string
	Private, Local, Cycle bool
	InUse                 bool `json:"in_use"`
	Calls                 int
	Replicas              []struct{ Name string }
}

func grafts(n *rig.Node) []graftPoint {
	n.T.Helper()
	return rig.JSON[[]graftPoint](n, "graft", "list")
}

func graftAt(n *rig.Node, path string) graftPoint {
	n.T.Helper()
	all := grafts(n)
	i := slices.IndexFunc(all, func(p graftPoint) bool { return p.Path == n.Path(path) })
	if i < 0 {
		n.T.Fatalf("%s lists no graft at %s: %+v", n.Name, path, all)
	}
	return all[i]
}

func (p graftPoint) nodes() string {
	var names []string
	for _, replica := range p.Replicas {
		names = append(names, replica.Name)
	}
	slices.Sort(names)
	return strings.Join(names, " ")
}

func wantErrno(t *testing.T, what string, err error, want syscall.Errno) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("%s: got %v, want %v", what, err, want)
	}
}

func listError(n *rig.Node, path string) error {
	_, err := os.ReadDir(n.Path(path))
	return err
}

func awaitText(n *rig.Node, path, text string) {
	n.T.Helper()
	rig.Eventually(n.T, n.Name+" has "+text+" in "+path, func() bool { return n.Has(path, text) })
}

func TestAGuestUsesAVolumeThatItDoesNotStore(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	rig.Equal(t, "no grafts", a.Must("graft", "list", "--json"), "[]")
	a.Sh(`ficus graft create g; echo -n one > g/f`)
	b.Sync()
	b.Sh(`ls -lA . >/dev/null; test -d g`)
	rig.Equal(t, "calls for a listing of the parent", graftAt(b, "g").Calls, 0)

	b.Expect("g/f", "one")
	b.Sh(`head -c 3000000 /dev/urandom > big; mkdir g/d; cp big g/d/big; ln g/f g/hard; ln -s f g/link; mv g/d g/e; sync g g/f; echo x > g/gone; rm g/gone`)
	b.Sync()
	a.Sh(`cmp big g/e/big; test "$(cat g/link)" = one`)
	rig.Equal(t, "the host", graftAt(b, "g").Host, "a")

	// Each side's cached pages follow the other's writes, within one open file.
	for _, way := range [][2]*rig.Node{{a, b}, {b, a}} {
		reader, err := os.Open(way[0].Path("g/f"))
		rig.Check(t, err)
		read := func() string {
			data := make([]byte, 1)
			_, err := reader.ReadAt(data, 0)
			rig.Check(t, err)
			return string(data)
		}
		read()
		way[1].Sh(`echo -n ` + way[1].Name + ` | dd of=g/f conv=notrunc status=none`)
		rig.Eventually(t, "the reader sees the write", func() bool { return read() == way[1].Name })
		rig.Check(t, reader.Close())
	}

	a.Must("gc", a.Path("g"))
	child := rig.JSON[rig.Status](a, "status", a.Path("g")).Volumes[0]
	rig.Equal(t, "the child's peers and tombstones", len(child.Peers)+child.Tombstones, 0)
	rig.Equal(t, "the guest's volumes", len(rig.JSON[rig.Status](b, "status").Volumes), 1)
	b.Refuses(1, "pin", "history", b.Path("g/f"))
	b.Refuses(1, "pin", "graft", "create", b.Path("g/inner"))

	for _, n := range []*rig.Node{a, b} {
		wantErrno(t, "a link out", os.Link(n.Path("g/f"), n.Path("f")), syscall.EXDEV)
		wantErrno(t, "a rename in", syscall.Rename(n.Path("big"), n.Path("g/big")), syscall.EXDEV)
	}
}

func TestAGraftPointIsAnOrdinaryObject(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh(`mkdir dir; ficus graft create g; echo -n kept > g/f`)
	id := graftAt(a, "g").Volume
	a.Refuses(1, "exists", "graft", "create", a.Path("g"))
	a.Refuses(1, "no such", "graft", "create", a.Path("none/g"))
	a.Refuses(2, "usage", "graft", "add", a.Path("x"))
	wantErrno(t, "a folder over a point", syscall.Rename(a.Path("dir"), a.Path("g")), syscall.ENOTEMPTY)
	b.Apart(func() {
		a.Sh(`mv g dir/moved; ficus graft create same; echo -n a > same/f`)
		b.Sh(`mv dir renamed; chmod 700 g; ficus graft create same; echo -n b > same/f`)
	})
	b.ExpectConflicts("same update/update")
	b.Must("resolve", "--both", b.Path("same"))
	b.Sync()
	for _, n := range []*rig.Node{a, b} {
		n.Expect("renamed/moved/f", "kept")
		rig.Equal(t, "the mode", n.Sh(`stat -c %a renamed/moved`), "700")
		rig.Equal(t, "both volumes", n.Sh(`cat same*/f | fold -w1 | sort | xargs`), "a b")
	}

	b.Sh(`rmdir renamed/moved; ficus sync`)
	a.Sh(`test ! -e renamed/moved`)
	a.Restart()
	if !slices.ContainsFunc(grafts(a), func(p graftPoint) bool { return p.Volume == id && p.Path == "" && p.Local }) {
		t.Fatalf("the volume is not listed: %+v", grafts(a))
	}
	a.Sh(`ficus graft add again ` + id + `; ficus restore renamed/moved; ficus sync; ficus fsck`)
	b.Expect("again/f", "kept")
	b.Expect("renamed/moved/f", "kept")
}

func TestGraftsNestAndCyclesTrapNobody(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	other := filepath.Join(a.Root, "other")
	a.Must("init", other)
	a.Sh(`ficus graft create g; ficus graft create g/inner; echo -n deep > g/inner/f
		mkdir ../other/d; echo -n 1 > ../other/d/f; ficus graft add one ../other; ficus graft add two ../other; ficus sync`)
	b.Expect("g/inner/f", "deep")
	for _, n := range []*rig.Node{a, b} {
		rig.Equal(t, "repeated inode numbers", n.Sh(`find . -printf '%i\n' | sort | uniq -d`), "")
		n.Expect("two/d/f", "1")
	}
	a.Write("one/d/f", "2")
	awaitText(a, "two/d/f", "2")
	awaitText(a, "../other/d/f", "2")
	a.Refuses(1, "cycle", "graft", "add", a.Path("g/inner/up"), a.Dir)
	a.Refuses(1, "cycle", "graft", "add", filepath.Join(other, "up"), a.Dir)
	a.Refuses(1, "only a part", "graft", "add", a.Path("part"), filepath.Join(other, "d"))

	// A graft can be pinned inside one that is not.
	b.Sh(`ficus pin g/inner; ficus history g/inner/f; ficus pin g; ficus graft create h; ficus sync`)
	a.Sh(`ficus pin h`)
	b.Apart(func() {
		a.Sh(`ficus graft add g/to-h h`)
		b.Sh(`ficus graft add h/to-g g`)
	})
	for _, n := range []*rig.Node{a, b} {
		wantErrno(t, "the repeated volume", listError(n, "g/to-h/to-g"), syscall.ELOOP)
		rig.Equal(t, "it is listed as a cycle", graftAt(n, "g/to-h/to-g").Cycle, true)
		rig.Equal(t, "what find sees", n.Sh(`{ find g -name f 2>/dev/null || true; } | xargs`), "g/inner/f")
	}
	a.Stop()
	out := filepath.Join(a.Root, "out")
	a.Must("export", a.Dir, out)
	data, err := os.ReadFile(filepath.Join(out, "h/to-g/inner/f"))
	rig.Check(t, err)
	rig.Equal(t, "an exported file", string(data), "deep")
}

func TestAGuestFindsAnotherReplicaOrFailsAtOnce(t *testing.T) {
	t.Parallel()
	nodes := rig.Volume(t, "a", "b", "c")
	a, b, c := nodes[0], nodes[1], nodes[2]
	a.Sh(`ficus graft create g; echo -n one > g/f; ficus sync`)
	c.Sh(`ficus graft create mine; echo -n near > mine/f`)
	held, err := os.OpenFile(c.Path("g/log"), os.O_CREATE|os.O_WRONLY, 0o644)
	rig.Check(t, err)
	_, err = held.WriteString("acknowledged")
	rig.Check(t, err)
	b.Sh(`ficus pin g; ficus sync`)
	rig.Equal(t, "the table", graftAt(c, "g").nodes(), "a b")

	a.Must("offline")
	_, err = held.WriteString("lost")
	wantErrno(t, "a write after the link has gone", err, syscall.ESTALE)
	_ = held.Close() // it fails likewise
	a.Expect("g/log", "acknowledged")
	awaitText(c, "g/f", "one")
	rig.Equal(t, "the host", graftAt(c, "g").Host, "b")

	b.Must("offline")
	wantErrno(t, "with no replica in reach", listError(c, "g"), syscall.EHOSTUNREACH)
	c.Sh(`ls -lA . >/dev/null; echo -n beside > f; sync .; mv g moved; mv moved g`)
	c.Expect("mine/f", "near")
	c.Refuses(3, "out of reach", "pin", c.Path("g"))

	// The pinned replica needs nobody, and has conflicts like any other.
	a.Write("g/f", "from a")
	b.Write("g/f", "from b")
	b.Stop()
	b.Listen = rig.FreeAddress(t)
	b.Start()
	a.Must("online")
	b.Sh(`ficus online; ficus sync`)
	b.ExpectConflicts("g/f update/update")
	b.Sh(`cd g; ficus resolve --mine f; ficus sync`)
	a.Expect("g/f", "from b")

	a.Refuses(1, "ficus leave", "unpin", a.Path("g"))
	a.Sh(`ficus leave g; ficus sync`)
	b.Sync()
	rig.Equal(t, "the table after a has left", graftAt(c, "g").nodes(), "b")
	a.Expect("g/f", "from b")
	rig.Equal(t, "a is a guest now", graftAt(a, "g").Host, "b")

	c.Stop()
	c.Wrap = []string{"env", "FICUS_GRAFT_IDLE=200ms"}
	c.Start()
	c.Expect("g/f", "from b")
	rig.Eventually(t, "the idle graft is pruned", func() bool { return !graftAt(c, "g").InUse })
	a.Write("g/f", "unseen")
	awaitText(c, "g/f", "unseen")
}

func TestOnlyMembersOfTheParentEnter(t *testing.T) {
	t.Parallel()
	nodes := rig.Volume(t, "a", "b")
	a, b, reader := nodes[0], nodes[1], rig.NewNode(t, "reader")
	reader.Start()
	reader.Join(a, "--read-only")
	a.Sh(`ficus graft create g; ficus graft create pinned; ficus graft create --private secret; echo -n text | tee g/f secret/f; ficus sync`)

	reader.Expect("g/f", "text")
	wantErrno(t, "a read-only guest's write", os.WriteFile(reader.Path("g/f"), nil, 0o644), syscall.EROFS)
	reader.Must("pin", reader.Path("g"))
	wantErrno(t, "a read-only member's write", os.Mkdir(reader.Path("g/d"), 0o755), syscall.EROFS)

	rig.Equal(t, "it is listed as private", graftAt(b, "secret").Private, true)
	wantErrno(t, "a private graft", listError(b, "secret"), syscall.EPERM)
	b.Refuses(1, "private", "pin", b.Path("secret"))
	b.Must("join", a.Must("invite", a.Path("secret")), filepath.Join(b.Root, "secret"))
	b.Expect("secret/f", "text")

	b.Must("pin", b.Path("pinned"))
	held, err := os.Open(b.Path("g/f"))
	rig.Check(t, err)
	defer func() { _ = held.Close() }() // it is stale by then
	read := func() error {
		_, err := held.ReadAt(make([]byte, 1), 0)
		return err
	}
	rig.Check(t, read())
	a.Must("retire", "b", a.Dir, "--yes")
	a.Sync()
	rig.Eventually(t, "the open file is dead", func() bool { return read() != nil })
	wantErrno(t, "a retired member", listError(b, "g"), syscall.EPERM)
	b.Refuses(1, "retired", "sync", b.Path("pinned"))
	b.Must("sync", b.Path("secret"))
}
