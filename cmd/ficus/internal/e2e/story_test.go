package e2e

import (
	"flag"
	"path/filepath"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

func TestMain(m *testing.M) {
	// Many of these tests wait for a timer.
	if err := flag.Set("test.parallel", "4"); err != nil {
		panic(err)
	}
	rig.Main(m)
}

const smallTree = `
	mkdir -p docs/old src/deep/er empty
	for name in both edit-a edit-b gone-a gone-b move-a move-b; do echo "$name" > "docs/$name"; done
	echo kept > docs/old/kept
	head -c 3000000 /dev/urandom > src/big
	printf 'caf\xe9\r\n' > $'src/not-utf8-\xff'
	: > src/deep/er/nothing
	ln -s ../docs/both src/link
	ln docs/old/kept src/hard
	mkfifo src/fifo
	truncate -s 1G src/sparse && echo end >> src/sparse && truncate -s 20M src/sparse
	chmod 751 src/deep; chmod 400 docs/old/kept
	touch -d '2001-02-03 04:05:06.123456789' src/big
`

func TestTheMainJob(t *testing.T) {
	t.Parallel()
	a, b := rig.NewNode(t, "a"), rig.NewNode(t, "b")
	source := t.TempDir()
	rig.Exec(t, source, nil, "bash", "-euc", smallTree).OK(t, "make the tree")

	// Neither daemon is started by hand.
	a.Must("init", a.Dir)
	a.Sh("cp -a " + source + "/. .")
	b.Join(a)
	a.SameTree(source)
	b.SameTree(source)

	b.Must("offline")
	a.Sh(`cd docs; echo A >> edit-a; echo new > new-a; mv move-a ../moved-a; rm gone-a; echo from-a > both; mv old renamed`)
	b.Sh(`cd docs; echo B >> edit-b; echo new > old/new-b; mv move-b ../moved-b; rm gone-b; echo from-b > both`)
	inode := a.Sh("stat -c %i docs/both")
	for _, n := range []*rig.Node{a, b} {
		n.Must("stop")
		n.Start()
	}
	rig.Equal(t, "the inode number after a restart", a.Sh("stat -c %i docs/both"), inode)
	b.Refuses(3, "offline", "sync")
	rig.Equal(t, "b's unsent changes", b.Status().Unsent, 5)
	b.Must("online")
	b.Sync()

	for _, n := range []*rig.Node{a, b} {
		rig.Equal(t, n.Name+"'s files", n.Sh(`find docs moved-* -type f | LC_ALL=C sort | xargs`),
			"docs/both docs/edit-a docs/edit-b docs/new-a docs/renamed/kept docs/renamed/new-b moved-a moved-b")
		n.Expect("docs/edit-a", "edit-a\nA\n")
		n.Expect("docs/edit-b", "edit-b\nB\n")
		n.ExpectConflicts("docs/both update/update")
		n.Expect("docs/both", "from-"+n.Name+"\n")
		rig.Equal(t, n.Name+"'s unsent changes", n.Status().Unsent, 0)
	}
	for i, version := range a.Conflicts()[0].Versions {
		rig.Equal(t, "the version's id on b", b.Conflicts()[0].Versions[i].ID, version.ID)
		rig.Equal(t, "whether a shows it", version.Shown, version.Node == "a")
		rig.Equal(t, "its bytes", b.Must("cat", b.Path("docs/both"), "--version", version.ID), "from-"+version.Node)
	}

	a.Must("resolve", a.Path("docs/both"), "--theirs")
	a.Expect("docs/both", "from-b\n")
	a.Sync()
	b.ExpectConflicts()
	a.SameTree(b.Dir)

	running := filepath.Join(t.TempDir(), "running")
	a.Must("export", a.Dir, running)
	a.SameTree(running)
	for _, n := range []*rig.Node{a, b} {
		n.Stop()
		stopped := filepath.Join(t.TempDir(), "stopped")
		n.Must("export", n.Dir, stopped)
		n.Refuses(1, "not running", "status")
		(&rig.Node{T: t, Dir: stopped}).SameTree(running)
	}
}

func TestChangesTravelByThemselvesPastKernelCaches(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	// Each step first has b's kernel cache the answer that is about to change.
	for _, step := range []struct{ change, look, want string }{
		{"echo one > f", "cat f", "one"},
		{"echo two > f", "cat f", "two"},
		{"echo six > f; touch -r . f", "cat f", "six"},
		{"chmod 600 f", "stat -c %a f", "600"},
		{"setfattr -n user.k -v v f", "getfattr --only-values -n user.k f", "v"},
		{"ln f g", "stat -c %h f", "2"},
		{"mkdir d; mv g d/h", "echo * d/*", "d f d/h"},
		{"echo ten > d/h", "cat f d/h | xargs", "ten ten"},
		{"ln -s one l", "readlink l", "one"},
		{"ln -sfn two l", "readlink l", "two"},
		{"mv d e", "cat e/h; test ! -e d", "ten"},
		{"rm -r e l f", "ls -A; test ! -e f; echo gone", "gone"},
	} {
		b.Try(step.look)
		a.Sh(step.change)
		rig.Eventually(t, "b shows "+step.change, func() bool {
			r := b.Try(step.look)
			return r.Status == 0 && r.OK(t, step.look) == step.want
		})
	}
}

func TestRealProgramsWorkInTheMount(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "git", "sqlite3")
	a, b := rig.Pair(t)
	a.Sh(`
		git init -q repo; cd repo
		printf 'module hello\n' > go.mod
		printf 'package main\n\nfunc main() { print("hello") }\n' > main.go
		for i in $(seq 30); do echo "$i" > "file$i"; done
		git add .; git commit -qm first; echo more >> file1; git commit -qam second
		git gc -q; git fsck --strict
		go build -buildvcs=false -o ../hello .
		sqlite3 ../notes.db 'pragma journal_mode=wal; create table t(n); insert into t select value from generate_series(1, 5000);'`)
	a.Sync()
	for _, n := range []*rig.Node{a, b} {
		rig.Equal(t, "git", n.Sh(`cd repo; git fsck --strict; git --no-optional-locks status --porcelain; git log --format=%s | xargs`), "second first")
		rig.Equal(t, "the program that was built", n.Sh(`./hello 2>&1`), "hello")
		rig.Equal(t, "SQLite", n.Sh(`sqlite3 notes.db 'pragma integrity_check; select sum(n) from t' | xargs`), "ok 12502500")
	}
	a.Sync()
	a.ExpectConflicts()
}

func TestImportAndExportKeepEverything(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "setfattr")
	a, source := rig.NewNode(t, "a"), t.TempDir()
	rig.Exec(t, source, nil, "bash", "-euc", smallTree+"setfattr -n user.colour -v green docs/both src").OK(t, "make the tree")
	a.Must("init", "--from", source, a.Dir)
	a.SameTree(source)

	a.Sh("test ! -e copy")
	a.Must("import", source, a.Path("copy/of/it"))
	a.Must("import", source, a.Path("copy/of/it"))
	a.Write("copy/of/it/docs/edit-a", "edited")
	if r := a.Run("import", source, a.Path("copy/of/it")); r.Status != 1 {
		t.Fatalf("an import over an edited file: %+v", r)
	}
	a.Expect("copy/of/it/docs/edit-a", "edited")

	out := filepath.Join(t.TempDir(), "out")
	a.Must("export", a.Dir, out)
	a.SameTree(out)
	rig.Equal(t, "the attributes", a.Sh("getfattr --only-values -n user.colour "+out+"/docs/both "+out+"/src"), "greengreen")
	rig.Equal(t, "the blocks of a hole", a.Sh("stat -c %b src/sparse "+out+"/src/sparse | xargs"), "0 0")
	a.Refuses(1, "has files already", "export", a.Dir, out)
	a.Refuses(1, "in a mounted volume", "export", a.Dir, a.Path("inside"))
	a.Refuses(1, "no such file", "import", source+"/absent", a.Dir)
}
