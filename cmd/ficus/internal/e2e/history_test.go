package e2e

import (
	"strings"
	"testing"
	"time"

	"ficus/cmd/ficus/internal/rig"
)

// versionTexts returns what each version in a path's history holds, the latest first.
func versionTexts(n *rig.Node, path string) string {
	n.T.Helper()
	var texts []string
	for _, version := range rig.JSON[[]rig.Version](n, "history", n.Path(path)) {
		texts = append(texts, n.Must("cat", n.Path(path), "--version", version.ID))
	}
	return strings.Join(texts, " ")
}

func TestHistoryFollowsThePathThroughSavesAndResolutions(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh(`mkdir d; echo first > d/draft; echo in-place > d/draft; mv d/draft d/f; mv d e; cd e
		echo rename-over > tmp; mv tmp f
		mv f f~; echo rename-away > f; rm f~
		mv f f.bak; echo backed-up > f`)
	a.Sync()
	b.Sh("echo remote > e/f")
	b.Apart(func() {
		a.Sh("echo loser > e/f")
		b.Sh("echo winner > e/f")
	})
	a.Must("resolve", a.Path("e/f"), "--theirs")
	rig.Equal(t, "the history", versionTexts(a, "e/f"), "winner loser winner remote backed-up rename-away rename-over in-place")
	contains(t, "the listing", a.Must("history", a.Path("e/f")), "shown here", "replaced", " by b")
	rig.Equal(t, "saves listed as removals", strings.Count(a.Must("history", a.Path("e/f")), "removed"), 0)

	a.Must("restore", a.Path("e/f"))
	a.Expect("e/f", "loser\n")
	all := rig.JSON[[]rig.Version](a, "history", a.Path("e/f"))
	a.Must("restore", a.Path("e/f"), "--version", all[len(all)-1].ID)
	a.Sync()
	b.Expect("e/f", "in-place\n")
	b.ExpectConflicts()

	a.Sh("echo old-name > g; echo new-name > g; mv g h")
	rig.Equal(t, "the history through a rename", versionTexts(a, "h"), "new-name old-name")
	a.Refuses(1, "nothing to restore", "restore", a.Path("h"), "--version", all[0].ID)
	a.Refuses(1, "not a version id", "restore", a.Path("h"), "--version", "latest")
	a.Refuses(1, "nothing to restore", "restore", a.Path("never"))
	a.Refuses(1, "now or in this node's history", "history", a.Path("never"))
}

func TestRestoreAtATime(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh("mkdir -p p/sub other; for f in p/edited p/saved p/moved p/same p/sub/gone other/f; do echo then > $f; done; ln -s then p/link")
	a.Sync()
	then := time.Now().Format(time.RFC3339Nano)
	b.Sh(`echo now | tee p/edited p/new > other/f; sed -i s/then/now/ p/saved; mv p/moved moved; ln -sfn now p/link
		rm -r p/sub; echo file > p/sub; echo again > p/edited`)
	b.Sync()

	a.Refuses(2, "ambiguous", "restore", a.Path("p"), "--at", "01/02/2026")
	a.Refuses(1, "at that time", "restore", a.Path("p"), "--at", "2h ago")
	a.Refuses(1, "at that time", "restore", a.Path("p/new"), "--at", then)
	a.Must("restore", a.Path("p"), "--at", then)
	contains(t, "a second restore", a.Must("restore", a.Path("p"), "--at", then), "Nothing to restore")
	a.Sync()
	rig.Equal(t, "the files", b.Sh("grep -r . | LC_ALL=C sort | xargs; readlink p/link"),
		"moved:then other/f:now p/edited:then p/moved:then p/new:now p/same:then p/saved:then p/sub/gone:then\nthen")
	rig.Equal(t, "what the restore replaced", versionTexts(b, "p/edited")[:len("then again")], "then again")
}

func TestOneCommandUndoesTheRemovalOfEverything(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh(smallTree + `setfattr -n user.k -v v src/big; echo x > unwanted; rm unwanted
		sqlite3 data.db 'create table t(n); insert into t values (7)'
		git init -q; git add docs; git commit -qm first; git gc -q; echo last > last`)
	a.Sync()
	const describe = `find . \( -type d -printf '%p %m\n' \) -o -printf '%p %y %m %n %s %T@ %l\n' | sort; find . -type f -exec sha256sum {} + | sort`
	before := a.Sh(describe)

	for _, undoer := range []*rig.Node{a, b} {
		a.Sh("rm -rf * .git")
		a.Sync()
		rig.Eventually(t, "the removal is collected everywhere", func() bool { return a.Status().Tombstones+b.Status().Tombstones == 0 })
		undoer.Must("gc")
		undoer.Restart()
		rig.Equal(t, "what is left", b.Sh("ls -A"), "")
		undoer.Must("restore", undoer.Dir)
		a.Sync()
		rig.Equal(t, "a's tree", a.Sh(describe), before)
		rig.Equal(t, "b's tree", b.Sh(describe), before)
		rig.Equal(t, "the attribute", b.Sh("getfattr --only-values -n user.k src/big"), "v")
	}

	a.Sh("rm -r src/deep; echo new > docs/new")
	a.Must("restore", a.Path("src/deep/er"))
	a.Sh("test -e src/deep/er/nothing; rm docs/both")
	contains(t, "a folder's history", a.Must("history", a.Path("docs")), "removed", "docs/both")
	a.Must("restore", a.Path("docs/both"))
	a.Expect("docs/both", "both\n")
}

func TestHistorySettings(t *testing.T) {
	t.Parallel()
	a := rig.Volume(t, "a")[0]
	contains(t, "the defaults", a.Must("node", "set"), "30 days", "10%")
	a.Refuses(2, "percentage", "node", "set", "--history-share", "101%")
	a.Refuses(2, "length of time", "node", "set", "--history", "long")
	a.Refuses(2, "ficus node set", "node")
	a.Sh("echo one > f; echo two > f")
	a.Must("node", "set", "--history", "1ms", "--history-share", "25 %")
	a.Restart()
	contains(t, "the settings", a.Must("node", "set", "--json"), `"history_percent":25`)
	a.Must("gc")
	rig.Equal(t, "the history", versionTexts(a, "f"), "two")
}
