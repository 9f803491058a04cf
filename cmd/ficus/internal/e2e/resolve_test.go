package e2e

import (
	"encoding/base64"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

// editOnBoth leaves each of some files in conflict, with its node's name in it.
func editOnBoth(a, b *rig.Node, paths ...string) {
	a.T.Helper()
	for _, path := range paths {
		a.Write(path, "base")
	}
	b.Apart(func() {
		for _, path := range paths {
			a.Write(path, a.Name)
			b.Write(path, b.Name)
		}
	})
}

// versionBy returns the id of a node's version in the conflict at a path.
func versionBy(n *rig.Node, path, node string) string {
	n.T.Helper()
	conflicts := rig.JSON[[]rig.Conflict](n, "conflicts", n.Path(path))
	versions := conflicts[0].Versions
	return versions[slices.IndexFunc(versions, func(v rig.Version) bool { return v.Node == node })].ID
}

func TestEachWayToResolve(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	editOnBoth(a, b, "mine", "theirs", "take", "with", "stdin", "both", "delete", "dir/one", "dir/sub/two")
	with := filepath.Join(t.TempDir(), "with")
	rig.Check(t, os.WriteFile(with, []byte("\xef\xbb\xbfneither\r\n"), 0o644))
	loser := versionBy(a, "mine", "b")

	a.Refuses(1, "has no version", "resolve", a.Path("take"), "--take", loser)
	a.Refuses(1, "no such file", "resolve", a.Path("with"), "--with", with+"-absent")
	a.Refuses(2, "one file", "resolve", a.Path("dir"), "--with", with)
	a.Refuses(1, "no such file", "resolve", a.Path("mine"), a.Path("absent"), "--mine")
	rig.Equal(t, "conflicts after refusals", a.Status().Conflicts, 9)

	a.Must("resolve", a.Path("mine"), "--mine")
	a.Must("resolve", "--theirs", a.Path("theirs"), a.Path("dir"))
	a.Must("resolve", a.Path("take"), "--take", versionBy(a, "take", "b"))
	a.Must("resolve", a.Path("with"), "--with", with)
	a.Sh("printf piped | ficus resolve stdin --with -")
	a.Must("resolve", a.Path("both"), "--both")
	a.Must("resolve", a.Path("delete"), "--delete")
	a.Refuses(1, "not in conflict", "resolve", a.Path("mine"), "--mine")
	a.Sync()
	for _, n := range []*rig.Node{a, b} {
		n.ExpectConflicts()
		for path, text := range map[string]string{
			"mine": "a", "theirs": "b", "take": "b", "with": "\xef\xbb\xbfneither\r\n", "stdin": "piped",
			"both": "a", "both.conflict-b": "b", "dir/one": "b", "dir/sub/two": "b",
		} {
			n.Expect(path, text)
		}
		absent(t, n.Path("delete"))
		rig.Equal(t, "the losing side", n.Must("cat", n.Path("mine"), "--version", loser), "b")
	}
	a.SameTree(b.Dir)
}

func TestResolveARemovalAndANameClash(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh("mkdir kept gone; echo base | tee kept/f kept/other > gone/f")
	b.Apart(func() {
		a.Sh("rm -r kept gone; mkdir clash")
		b.Sh("echo edit | tee kept/f gone/f > clash")
	})
	a.ExpectConflicts("clash.conflict-b name", "gone/f remove/update", "kept/f remove/update")
	removal := versionBy(a, "gone/f", "a")
	a.Refuses(1, "its removal", "cat", a.Path("gone/f"), "--version", removal)
	b.Must("resolve", b.Path("kept/f"), "--mine")
	b.Must("resolve", b.Path("gone/f"), "--take", removal)
	b.Must("resolve", b.Path("clash"), "--both")
	b.Sync()
	for _, n := range []*rig.Node{a, b} {
		n.ExpectConflicts()
		// A folder that the user has worked in is theirs, and does not vanish under them.
		rig.Equal(t, n.Name+"'s tree", n.Sh("find * | LC_ALL=C sort | xargs"), "clash clash.conflict-b gone kept kept/f")
	}
}

func TestTheirsNeedsOneOtherVersion(t *testing.T) {
	t.Parallel()
	nodes := rig.Volume(t, "a", "b", "c")
	for _, n := range nodes {
		n.Must("offline")
	}
	for _, n := range nodes {
		n.Write("f", n.Name)
	}
	for _, n := range nodes {
		n.Must("online")
	}
	a := nodes[0]
	a.Sync()
	a.Refuses(4, "2 other versions", "resolve", a.Path("f"), "--theirs")
	a.Must("resolve", a.Path("f"), "--both")
	a.Sync()
	rig.Equal(t, "all three", nodes[2].Sh("grep . * | xargs"), "f:a f.conflict-b:b f.conflict-c:c")
}

func TestOddNamesStayText(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	const name = "red\x1b[31m\nline\xff\u202e"
	editOnBoth(a, b, name)
	rig.Equal(t, "the name's bytes", a.Conflicts()[0].PathBase64, base64.StdEncoding.EncodeToString([]byte(name)))
	missing := a.Run("cat", a.Path(name+"?")).Err
	for _, output := range []string{a.Must("conflicts"), a.Must("log"), missing, a.Must("resolve", a.Path(name), "--mine")} {
		if !strings.Contains(output, `red\x1b[31m\nline\xff\u202e`) || strings.Contains(output, "\x1b") {
			t.Fatalf("printed %q", output)
		}
	}
}
