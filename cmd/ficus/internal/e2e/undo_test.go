package e2e

import (
	"bufio"
	"fmt"
	"strings"
	"testing"
	"time"

	"ficus/cmd/ficus/internal/rig"
)

func now() string { return time.Now().Format(time.RFC3339Nano) }

// everything describes all that an exact restore gives back. A graft point shows the time at
// which its node last heard of a change.
const everything = `export LC_ALL=C; find . -name g -printf '%p %m\n' -o -type d -printf '%p %m %T@\n' -o -printf '%p %y %m %n %s %T@ %l\n' | sort
	find . -type f -exec sha256sum {} + | sort; find . | sort | xargs -d '\n' getfattr -dh`

func TestRestoreUndoesRansomwareOnAPeer(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh(`mkdir -p docs/sub photos empty; chmod 700 docs; for f in docs/a docs/sub/b photos/c x y key; do echo $f > $f; done
		chmod 600 key; ln docs/a link; ln -s x symlink; setfattr -n user.k -v v key; touch -d 2001-01-01 x photos
		sqlite3 db 'create table t(n); insert into t values (7)'
		ficus graft create photos/g; mkdir photos/g/in; echo grafted > photos/g/in/f; ficus sync`)
	b.Must("pin", b.Path("photos/g"))
	a.Sync()
	before, then := a.Sh(everything), now()
	b.Sh(`for f in docs/a docs/sub/b photos/g/in/f db; do echo encrypted > $f; mv $f $f.locked; done
		mv x t; mv y x; mv t y; mv docs/sub photos/sub; mv photos pictures; mv docs docs.old; mkdir docs; rmdir empty
		echo pay | tee README docs/README > pictures/g/README; chmod -R 777 .; touch key; setfattr -x user.k key; setfattr -n user.evil -v 1 link`)
	b.Sync()
	ruined, ruinedAt := a.Sh(everything), now()

	a.Refuses(2, "--at", "restore", a.Dir, "--exact")
	a.Refuses(1, "goes back only to", "restore", a.Dir, "--at", "2 days ago", "--exact")
	said := a.Must("restore", a.Dir, "--at", then)
	contains(t, "the restore", said, "kept: "+a.Path("README"), "kept: "+a.Path("docs/README"), "kept: "+a.Path("photos/g/README"), "--exact")
	rig.Equal(t, "the files", a.Sh("find * -type f | LC_ALL=C sort | xargs"),
		"README db docs/README docs/a docs/sub/b key link photos/c photos/g/README photos/g/in/f x y")
	contains(t, "the exact restore", a.Must("restore", a.Dir, "--at", then, "--exact"), "moved to history: "+a.Path("docs/README"))
	rig.Equal(t, "a's tree", a.Sh(everything), before)
	a.Sync()
	rig.Equal(t, "b's tree", b.Sh(everything), before)
	rig.Equal(t, "the database", b.Sh("sqlite3 -readonly db 'select n from t'"), "7")
	contains(t, "a second restore", a.Must("restore", a.Dir, "--at", then, "--exact"), "Nothing to restore")

	_, undo, _ := strings.Cut(a.Must("restore", a.Dir, "--at", ruinedAt, "--exact"), "To undo this: ")
	rig.Equal(t, "the tree with the restore undone", a.Sh(everything), ruined)
	a.Sh(undo)
	rig.Equal(t, "the tree with that undone", a.Sh(everything), before)
	expectNoConflicts(a, b)
}

func TestRestoreFollowsRenamedFoldersAndKeepsTheirModes(t *testing.T) {
	t.Parallel()
	a := rig.Volume(t, "a")[0]
	a.Sh(`mkdir -p p/private/deep; chmod 700 p/private; chmod 710 p/private/deep; echo 1 > p/private/deep/f; echo 2 > p/private/deep/f; echo g > p/g
		rm -r p/private p/g; mv p q`)
	contains(t, "the history under the new name", a.Must("history", a.Path("q")), "q/private/deep/f")
	versions := rig.JSON[[]rig.Version](a, "history", a.Path("q/private/deep/f"))
	a.Must("restore", a.Path("q/private/deep/f"), "--version", versions[1].ID)
	rig.Equal(t, "the modes", a.Sh("stat -c %a q/private q/private/deep | xargs; cat q/private/deep/f"), "700 710\n1")
	a.Must("restore", a.Dir)
	rig.Equal(t, "the files", a.Sh("find * -type f | sort | xargs"), "q/g q/private/deep/f")

	then := now()
	a.Sh("mv q r; echo changed > r/g")
	a.Must("restore", a.Path("r"), "--at", then)
	a.Expect("r/g", "g\n")
	a.Must("restore", a.Path("q"), "--at", then)
	rig.Equal(t, "the folder that was asked for by its old name", a.Sh("ls"), "q")

	a.Sh("rm -r q")
	_, undo, _ := strings.Cut(a.Must("restore", a.Path("q"), "--at", then), "To undo this: ")
	rig.Equal(t, "what is left when that is undone", a.Sh("test -e q/g; "+undo+" > /dev/null; ls"), "")
}

func TestRestoreGoesThroughGrafts(t *testing.T) {
	t.Parallel()
	a, guest := rig.Pair(t)
	a.Sh(`mkdir p; echo top > p/f; ficus graft create p/g; mkdir p/g/d; echo middle > p/g/d/f; ficus graft create p/g/d/inner; echo inner > p/g/d/inner/f`)
	const want = "p/f:top p/g/d/f:middle p/g/d/inner/f:inner"
	for _, removal := range []string{"rm -r p", "find p -type f -delete", "rm p/g/d/inner/f"} {
		a.Sh(removal)
		a.Must("restore", a.Dir)
		rig.Equal(t, "the files after "+removal, a.Sh("grep -r . | LC_ALL=C sort | xargs"), want)
	}

	a.Sync()
	then := now()
	a.Sh("rm -r p; ficus sync")
	for _, flags := range [][]string{nil, {"--at", then}} {
		got := guest.Run(append([]string{"restore", guest.Path("p")}, flags...)...)
		if got.Status != 1 || !strings.Contains(got.Err, `p/g": this node does not store`) {
			t.Errorf("a restore %q on a node that stores no graft: %+v", flags, got)
		}
		guest.Expect("p/f", "top\n")
	}
}

func TestWhatWasSharedIsSharedAgainAndWhatWasLocalStaysLocal(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh(`mkdir -p p/vendor; echo tracked > p/vendor/lib; ficus policy set p vendor/ --local; ficus policy set p '*.key' --local
		echo secret > p/my.key; echo built > p/vendor/new`)
	for _, flags := range [][]string{nil, {"--at", now()}} {
		a.Sh("rm -r p")
		a.Must(append([]string{"restore", a.Path("p")}, flags...)...)
		// A change of policy has the node share whatever no rule keeps local.
		a.Sh(`ficus policy set . '*.other' --local; ficus policy remove . '*.other'; ficus sync`)
		rig.Equal(t, "a's files", a.Sh("cat p/my.key p/vendor/{lib,new} | xargs"), "secret tracked built")
		rig.Equal(t, "b's files", b.Sh("find * -type f"), "p/vendor/lib")
	}
}

func TestUndoingAResolutionGivesBackTheSideThatWasShown(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh("for f in {saved,edited}-{a,b}; do echo base > $f; done")
	b.Apart(func() {
		for _, n := range []*rig.Node{a, b} {
			n.Sh(fmt.Sprintf("sed -i s/base/%s/ saved-*; echo %[1]s | tee edited-*", n.Name))
		}
	})
	for _, n := range []*rig.Node{a, b} {
		for _, path := range []string{"saved-" + n.Name, "edited-" + n.Name} {
			n.Sh("ficus resolve --delete " + path + "; ficus restore " + path)
			n.Expect(path, n.Name+"\n")
		}
	}
}

func TestARestoreAboveAStrictFolderTakesControlOfIt(t *testing.T) {
	a, b, c := strictTrio(t, "echo then | tee s/f > outside")
	then := now()
	b.Sh("echo now > s/f")
	a.Sh("echo now > outside")
	a.Must("restore", a.Dir, "--at", then)
	c.Expect("s/f", "then\n")

	a.Sh("echo again | tee s/f > outside; sync s/f")
	a.Must("offline")
	if got := a.Run("restore", a.Dir, "--at", then); got.Status == 0 || !strings.Contains(got.Err, `s/f": a majority`) {
		t.Errorf("a restore without a majority: %+v", got)
	}
	a.Expect("outside", "then\n")
	a.Must("online")
	expectNoConflicts(a, b, c)
	b.Expect("s/f", "again\n")
}

func TestRestoreLeavesAnOpenDatabaseAndDropsAStaleJournal(t *testing.T) {
	t.Parallel()
	a := rig.Volume(t, "a")[0]
	a.Sh(`ficus policy set . 'own*' --local; for db in db own; do sqlite3 $db 'pragma journal_mode=wal; create table t(n); insert into t values (1)'; done; ficus sync`)
	then := now()
	program := a.Command("sqlite3", a.Path("db"))
	in, err := program.StdinPipe()
	rig.Check(t, err)
	out, err := program.StdoutPipe()
	rig.Check(t, err)
	rig.Check(t, program.Start())
	fmt.Fprintf(in, "attach '%s' as own; delete from main.t; delete from own.t; select 'done';\n", a.Path("own"))
	_, err = bufio.NewReader(out).ReadString('\n')
	rig.Check(t, err)
	got := a.Run("restore", a.Dir, "--at", then, "--exact")
	if got.Status != 1 || !strings.Contains(got.Err, `db": the database is in use`) || !strings.Contains(got.Err, `own-wal": the database is in use`) {
		t.Errorf("the restore of open databases: %+v", got)
	}
	a.Sh("test -s db-wal -a -s own-wal")

	rig.Check(t, program.Process.Kill())
	_ = program.Wait() // it was killed
	rig.Eventually(t, "the databases are let go", func() bool { return a.Run("restore", a.Dir, "--at", then).Status == 0 })
	rig.Equal(t, "the rows", a.Sh("sqlite3 db 'select n from t'; sqlite3 own 'select n from t'"), "1\n1")

	// A journal that SQLite itself removed would undo the last commit.
	a.Sh("sqlite3 own2 'create table t(n); insert into t values (2)'; rm own2")
	a.Must("restore", a.Dir)
	rig.Equal(t, "the database that was removed", a.Sh("ls -d own2*; sqlite3 own2 'select n from t'"), "own2\n2")
}

func TestRestoreOnDemandAndOnAReadOnlyMember(t *testing.T) {
	t.Parallel()
	a := rig.Volume(t, "a")[0]
	a.Sh("mkdir d; seq 100000 > d/large; echo small > d/moved")
	lean, reader := rig.NewNode(t, "lean"), rig.NewNode(t, "reader")
	lean.Start()
	lean.JoinOnDemand(a)
	reader.Start()
	reader.Join(a, "--read-only")
	before, then := a.Sh(everything), now()
	a.Sh("echo ruined > d/large; mv d/moved d/away; ficus sync")
	reader.Refuses(1, "read-only", "restore", reader.Dir, "--at", then)

	lean.Must("offline")
	if got := lean.Run("restore", lean.Dir, "--at", then, "--exact"); got.Status == 0 || !strings.Contains(got.Err, `d/large"`) {
		t.Errorf("a restore with no holder in reach: %+v", got)
	}
	lean.Must("online")
	lean.Sync()
	lean.Must("restore", lean.Dir, "--at", then, "--exact")
	lean.Sync()
	rig.Equal(t, "the tree", a.Sh(everything), before)
}
