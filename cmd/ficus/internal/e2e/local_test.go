package e2e

import (
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

func expectTree(n *rig.Node, want string) {
	n.T.Helper()
	rig.Equal(n.T, n.Name+"'s names", n.Sh("find . -mindepth 1 -printf '%P\n' | LC_ALL=C sort | xargs"), want)
}

func pairWithLocals(t *testing.T, script string) (a, b *rig.Node) {
	t.Parallel()
	a, b = rig.Pair(t)
	a.Sh(script + `
		printf '\xef\xbb\xbf# output\r\nbuild/\r\n*.tmp\r\n*~\r\n' > ../ignore; ficus policy set . --from ../ignore`)
	a.Sync()
	t.Cleanup(func() {
		for _, n := range []*rig.Node{a, b} {
			if !t.Failed() {
				n.Must("fsck")
			}
		}
	})
	return a, b
}

func TestLocalFilesStayOnTheirNode(t *testing.T) {
	a, b := pairWithLocals(t, "echo old > old.tmp")
	a.Sh("mkdir -p src/build/deep; echo a > src/build/deep/x; echo a > a.tmp; echo code > src/main; echo edited > old.tmp")
	a.Sync()
	b.Sh("mkdir src/build; echo b > src/build/y; echo b > a.tmp")
	a.Restart()
	a.Sync()
	expectTree(a, "a.tmp old.tmp src src/build src/build/deep src/build/deep/x src/main")
	expectTree(b, "a.tmp old.tmp src src/build src/build/y src/main")
	b.Expect("old.tmp", "edited\n")
	b.Expect("a.tmp", "b\n")
	a.ExpectConflicts()
	rig.Equal(t, "unsent", a.Status().Unsent, 0)
	rig.Equal(t, "local", [2]bool{checkPolicy(a, "a.tmp").Local, checkPolicy(a, "old.tmp").Local}, [2]bool{true, false})
	b.Refuses(1, "--drop-local", "leave", b.Dir)

	b.Sh("rm a.tmp; ficus policy remove . --from ignore")
	a.Sync()
	a.Sync()
	expectTree(b, "a.tmp old.tmp src src/build src/build/deep src/build/deep/x src/build/y src/main")
	a.Expect("src/build/y", "b\n")
}

func TestRenamesAcrossTheLocalBoundary(t *testing.T) {
	a, b := pairWithLocals(t, "echo 1 > doc; echo 1 > vim; echo gone > hidden; mkdir dir; echo in > dir/f")
	a.Sh(`echo 2 > doc.tmp; mv doc.tmp doc
		mv vim vim~; echo 2 > vim
		echo new > new.tmp; mv new.tmp new
		mkdir -p build/out; echo made > build/out/f; mv build/out out
		mv hidden hidden.tmp; mv dir build/dir`)
	a.Sync()
	expectTree(b, "doc new out out/f vim")
	rig.Equal(t, "b's files", b.Sh("cat doc new out/f vim | xargs"), "2 new made 2")
	rig.Equal(t, "a's own", a.Sh("cat hidden.tmp build/dir/f vim~ | xargs"), "gone in 1")
	b.ExpectConflicts()

	a.Apart(func() {
		a.Sh("echo mine > doc.tmp; mv doc.tmp doc; mv new new.tmp")
		b.Sh("echo theirs > doc; echo edited > new")
	})
	rig.Eventually(t, "the edit is back", func() bool { return a.Has("new", "edited\n") })
	a.Sync()
	a.Expect("new.tmp", "new\n")
	b.ExpectConflicts("doc update/update", "new remove/update")
}

// Another node cannot see local files, so its removal cannot be meant for them.
func TestRemovingAFolderSparesAnotherNodesLocalFiles(t *testing.T) {
	a, b := pairWithLocals(t, "mkdir -p project/src; echo code > project/src/main")
	b.Sh("mkdir project/src/build; echo precious > project/src/build/x")
	a.Sh("rm -r project")
	a.Sync()
	rig.AwaitCollection(a)
	b.Restart()
	a.Sync()
	expectTree(a, "")
	expectTree(b, "project project/src project/src/build project/src/build/x")
	b.Expect("project/src/build/x", "precious\n")
	rig.Equal(t, "unsent", b.Status().Unsent, 0)
	b.Sh("echo again > project/src/new")
	a.Sync()
	expectTree(a, "project project/src project/src/new")
	b.Sh("rm -r project")
	a.Sync()
	expectTree(a, "")
	rig.AwaitCollection(a, b)
}
