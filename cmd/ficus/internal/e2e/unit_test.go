package e2e

import (
	"slices"
	"strings"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

// gitHelpers are for the scripts that inRepo runs.
const gitHelpers = `commit() { for f; do mkdir -p "$(dirname "$f")"; echo "$f" > "$f"; git add "$f"; git commit -qm "$f"; done; }
subjects() { git log --format=%s "$@" | LC_ALL=C sort -u | xargs -d '\n'; }
`

func inRepo(n *rig.Node, dir, script string) string {
	n.T.Helper()
	return n.Sh(gitHelpers + "cd " + dir + "\n" + script)
}

// newRepo makes a repository with the commits "one" and "two", each of a file by that name.
func newRepo(n *rig.Node, dir string) {
	n.T.Helper()
	rig.NeedTools(n.T, "git")
	n.Sh("git init -q --template= -b main " + dir)
	inRepo(n, dir, "commit one two")
}

// commitOnBoth leaves some repositories in conflict. Each node has a commit of a file with its name.
func commitOnBoth(a, b *rig.Node, dirs ...string) {
	a.T.Helper()
	for _, dir := range dirs {
		newRepo(a, dir)
	}
	apart([]*rig.Node{a, b}, func() {
		for _, dir := range dirs {
			inRepo(a, dir, "commit a")
			inRepo(b, dir, "commit b")
		}
	})
}

// apart runs work while no node hears from another, and then lets each side reach all.
func apart(nodes []*rig.Node, work func()) {
	nodes[0].T.Helper()
	syncAll(nodes...)
	for _, n := range nodes {
		n.Must("offline")
	}
	work()
	for _, n := range nodes {
		n.Must("online")
	}
	syncAll(nodes...)
}

// syncAll goes round twice, since a node completes its side only once it has heard of another.
func syncAll(nodes ...*rig.Node) {
	for _, n := range slices.Concat(nodes, nodes[:1]) {
		n.T.Helper()
		n.Sync()
	}
}

// expectCheckout checks that a repository is sound and clean, and what its HEAD leads to.
func expectCheckout(n *rig.Node, dir, subjects string) {
	n.T.Helper()
	rig.Equal(n.T, n.Name+"'s "+dir, inRepo(n, dir, "git fsck --no-dangling >&2; git status --porcelain -uno; subjects"), subjects)
}

func TestEachWayToResolveAUnit(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	commitOnBoth(a, b, "mine", "take", "both", "dir/one", "dir/two")
	a.ExpectConflicts("both unit", "dir/one unit", "dir/two unit", "mine unit", "take unit")
	expectOutput(t, a.Sync()+a.Must("status"), "5 conflicts")
	a.Refuses(0, "only the side shown here", "export", a.Path("mine"), t.TempDir())
	a.Refuses(4, "conflict", "strict", "on", a.Path("mine/.git"), "--voters", "a")
	for _, flags := range [][]string{{"--delete"}, {"--tool", "true"}, {"--with", "/dev/null"}} {
		a.Refuses(2, "is for a file", append([]string{"resolve", a.Path("mine")}, flags...)...)
	}
	a.Refuses(4, "no lines to merge", "cat", a.Path("mine"), "--base")
	a.Refuses(1, "has no version", "resolve", a.Path("take"), "--take", versionBy(a, "mine", "b"))
	a.Refuses(1, "give that folder", "resolve", a.Path("mine/one"), "--theirs")
	a.Must("resolver", "add", a.Dir, "*", "union")
	a.Sync()
	rig.Equal(t, "conflicts after refusals", a.Status().Conflicts, 5)

	a.Must("resolve", a.Path("mine"), "--mine")
	a.Must("resolve", a.Path("take"), "--take", versionBy(a, "take", "b"))
	a.Must("resolve", a.Path("both"), "--both")
	a.Must("resolve", a.Path("dir"), "--theirs")
	syncAll(a, b)
	for _, n := range []*rig.Node{a, b} {
		n.ExpectConflicts()
		for dir, side := range map[string]string{"mine": "a", "take": "b", "both": "a", "both.conflict-b": "b", "dir/one": "b", "dir/two": "b"} {
			expectCheckout(n, dir, side+" one two")
		}
		expectOutput(t, n.Must("history", n.Path("mine/b")), "2 B")
	}
}

func TestLookIntoAUnit(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	newRepo(a, "repo")
	apart([]*rig.Node{a, b}, func() {
		inRepo(a, "repo", "commit a; echo loose > untracked")
		inRepo(b, "repo", `commit $'red\e[31m' sub/b; echo edited > one`)
	})
	for _, path := range []string{"repo", "repo/two", "repo/.git/HEAD", "repo/sub/b"} {
		expectOutput(t, a.Must("conflicts", a.Path(path)), a.Path("repo")+" (unit)")
	}
	rig.Equal(t, "the conflicts of an untracked file", a.Must("conflicts", a.Path("repo/untracked")), "")
	a.Refuses(1, "no such file", "conflicts", a.Path("repo/absent"))

	expectOutput(t, a.Must("diff", a.Path("repo")), "removed  a\n  changed  one\n  added    red\\x1b[31m\n  added    sub/\n  added    sub/b\n", "changed  .git/refs/heads/main")
	expectOutput(t, a.Must("diff", a.Path("repo/one")), "\n-one\n+edited")
	expectOutput(t, a.Must("diff", a.Path("repo/sub/b")), "\n+sub/b")
	expectOutput(t, a.Must("diff", a.Path("repo/a")), "\n-a")
	expectOutput(t, a.Must("diff", a.Path("repo/two")), "no difference")
	theirs := versionBy(a, "repo", "b")
	rig.Equal(t, "their file", a.Must("cat", a.Path("repo/sub/b"), "--version", theirs), "sub/b")
	a.Refuses(1, "has no", "cat", a.Path("repo/a"), "--version", theirs)
}

func TestThePromptForAUnit(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	commitOnBoth(a, b, "first", "second", "third")
	const prompt = "merge with [g]it, [v]iew all, [s]kip, [q]uit: "
	terminal := a.OnTerminal(rig.Binary, "resolve")
	expectOutput(t, terminal.Answer(prompt, "d"), "first (unit)", "added    b")
	inRepo(a, "first", "commit later")
	terminal.Answer(prompt, "m")
	terminal.Answer(prompt, "t")
	terminal.Answer(prompt, "g")
	expectOutput(t, terminal.Until("Resolved "+a.Path("third")), "git merge main.conflict-b")
	rig.Equal(t, "status", terminal.Wait(), 0)
	expectCheckout(a, "first", "a later one two")
	expectCheckout(a, "second", "b one two")
}

func TestResolveARemovedUnit(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	dirs := []string{"up/gone", "up/back", "up/merged-here", "up/merged-there"}
	for _, dir := range dirs {
		newRepo(a, dir)
	}
	apart([]*rig.Node{a, b}, func() {
		a.Sh("rm -rf up")
		for _, dir := range dirs {
			inRepo(b, dir, "commit b")
		}
	})
	a.ExpectConflicts("up/back unit", "up/gone unit", "up/merged-here unit", "up/merged-there unit")
	expectOutput(t, a.Must("diff", a.Path("up/back")), "a removed it", "added    one")
	a.Must("resolve", a.Path("up/gone"), "--mine")
	a.Must("resolve", a.Path("up/back"), "--theirs")
	expectOutput(t, a.Must("resolve", a.Path("up/merged-here"), "--merge"), "comes back")
	expectOutput(t, b.Must("resolve", b.Path("up/merged-there"), "--merge"), "which a does not have")
	syncAll(a, b)
	for _, n := range []*rig.Node{a, b} {
		n.ExpectConflicts()
		absent(t, n.Path("up/gone/.git"))
		for _, dir := range dirs[1:] {
			expectCheckout(n, dir, "b one two")
		}
	}
}

func TestUnitsInAGraft(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Must("graft", "create", a.Path("g"))
	a.Sync()
	b.Must("pin", b.Path("g"))
	commitOnBoth(a, b, "g", "g/inner")
	a.ExpectConflicts("g unit", "g/inner unit")
	expectOutput(t, a.Must("diff", a.Path("g/inner/b")), "\n+b")
	a.Must("resolve", a.Path("g/inner"), "--theirs")
	a.Must("resolve", a.Path("g"), "--merge")
	syncAll(a, b)
	expectCheckout(b, "g/inner", "b one two")
	expectMerged(b, "g", "a b one two")
}

func TestUnitsOnDemand(t *testing.T) {
	t.Parallel()
	a, b := rig.Volume(t, "a")[0], rig.NewNode(t, "b")
	newRepo(a, "large")
	// Git reads a file again if it is no older than the index.
	inRepo(a, "large", "head -c 1M /dev/urandom > film; touch -d '1 hour ago' film; git add film; git commit -qm film")
	b.Start()
	b.JoinOnDemand(a)
	rig.Equal(t, "the status", inRepo(b, "large", "git status --porcelain"), "")
	b.ExpectHolders("large/film", "a")

	newRepo(a, "theirs")
	newRepo(a, "merged")
	a.Sync()
	b.Sh("tar c theirs merged | wc -c")
	apart([]*rig.Node{a, b}, func() {
		for _, dir := range []string{"theirs", "merged"} {
			inRepo(a, dir, "commit a")
			inRepo(b, dir, "commit b")
		}
	})
	expectOutput(t, b.Must("diff", b.Path("theirs/a")), "\n+a")
	b.Must("resolve", b.Path("theirs"), "--theirs")
	b.Must("resolve", b.Path("merged"), "--merge")
	syncAll(a, b)
	for _, n := range []*rig.Node{a, b} {
		expectCheckout(n, "theirs", "a one two")
		expectMerged(n, "merged", "a b one two")
	}
}

func TestASideOutlivesTheNodeThatLeft(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	commitOnBoth(a, b, "repo")
	b.Must("leave", b.Dir, "--drop-history")
	a.Must("gc", "--keep-history", "0s")
	a.Restart()
	a.Must("resolve", "--merge", a.Path("repo"))
	expectMerged(a, "repo", "a b one two")
}

func TestDotfilesHoldNothingElseBack(t *testing.T) {
	t.Parallel()
	for _, home := range []string{".", "home"} {
		t.Run(home, func(t *testing.T) {
			t.Parallel()
			a, b := rig.Pair(t)
			a.Write(home+"/docs/letter", "base")
			commitOnBoth(a, b, home)
			a.Write(home+"/docs/new", "from a")
			b.Await(home+"/docs/new", "from a")
			editOnBoth(a, b, home+"/docs/letter")
			a.ExpectConflicts(home+" unit", strings.TrimPrefix(home+"/docs/letter update/update", "./"))
			a.Must("resolve", a.Path(home+"/docs"), "--theirs")
			a.ExpectConflicts(home + " unit")
			expectOutput(t, a.Must("diff", a.Path(home)), "added    b\n")
			a.Must("resolve", a.Path(home), "--merge")
			syncAll(a, b)
			expectMerged(b, home, "a b one two")
			b.Expect(home+"/docs/letter", "b")
			b.Expect(home+"/docs/new", "from a")
		})
	}
}
