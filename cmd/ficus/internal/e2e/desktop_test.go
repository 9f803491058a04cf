package e2e

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

// gioTrash moves files to the trash of a home folder, which is the mount.
const gioTrash = `HOME=$PWD XDG_DATA_HOME=$PWD/.local/share GIO_USE_VFS=local gio trash `

const listOutsideTrash = `find . -path './.*' -prune -o -type f -print | LC_ALL=C sort | xargs -r grep -H '' | xargs`

func TestWorkIsNotSweptIntoTheTrash(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "gio")
	uid := os.Getuid()
	for name, trash := range map[string]string{
		"home": gioTrash + "report project untouched",
		"top":  fmt.Sprintf("mkdir -p .Trash-%d/files; mv report project untouched .Trash-%[1]d/files", uid),
		"kept": fmt.Sprintf("mkdir -p .Trash/%d/files; mv report project untouched .Trash/%[1]d/files", uid),
		// The trash is emptied before the nodes meet.
		"emptied": gioTrash + "report project untouched; rm -r .local/share/Trash/files/*",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b := rig.Pair(t)
			a.Sh("mkdir -p project/sub; for f in report untouched project/old project/saved project/sub/edited; do echo draft > $f; done")
			b.Apart(func() {
				a.Sh(trash)
				b.Sh(`echo work | tee report project/sub/edited project/new project/tmp; mv project/tmp project/saved
					mkdir project/made; echo work > project/made/f`)
			})
			a.Sync()
			a.Sh(`find . -path '*Trash*/files/*' -delete`)
			a.Sync()
			for _, n := range []*rig.Node{a, b} {
				rig.Equal(t, n.Name+"'s files", n.Sh(listOutsideTrash),
					"./project/made/f:work ./project/new:work ./project/saved:work ./project/sub/edited:work ./report:work")
				n.ExpectConflicts("project/sub/edited remove/update", "report remove/update")
			}
			b.Must("resolve", b.Path("report"), "--theirs")
			b.Must("resolve", b.Path("project"), "--mine")
			b.Sync()
			a.ExpectConflicts()
			a.SameTree(b.Dir)
			rig.Equal(t, "what is left", a.Sh("ls; cat project/sub/edited"), "project\nwork")
		})
	}
}

func TestOnlyUnseenWorkLeavesTheTrash(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "gio")
	const files = ".local/share/Trash/files/"
	a, b := rig.Pair(t)
	b.Sh("mkdir d; echo draft | tee open d/f d/g")
	editor := b.Launch("sh", "-c", "exec 3>> open; echo opened; read line; echo work >&3")
	editor.Line()
	b.Sync()
	a.Sh(gioTrash + "open d")
	a.Sync()
	b.Sh("cd " + files + "d; echo known | tee f new; mv g h")
	editor.Say("")
	editor.End()
	b.Sync()
	b.Sync()
	for _, n := range []*rig.Node{a, b} {
		n.ExpectConflicts("open remove/update")
		n.Expect("open", "draft\nwork\n")
		rig.Equal(t, "the trash", n.Sh("ls "+files+"d | xargs"), "f h new")
	}

	// What is put back is an ordinary folder again.
	a.Sh("mv " + files + "d .")
	b.Apart(func() {
		a.Sh("mv d e")
		b.Write("d/f", "later")
	})
	a.Expect("e/f", "later")
}

func TestARepositoryLeavesTheTrashWhole(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "gio", "git")
	const commit = "git add .; git -c user.name=t -c user.email=t@example.com commit -qm"
	a, b := rig.Pair(t)
	a.Sh("mkdir d; touch d/other; git init -q d/repo; cd d/repo; echo one | tee f g;" + commit + " one")
	b.Apart(func() {
		a.Sh(gioTrash + "d")
		b.Sh("cd d/repo; echo two > f;" + commit + " two")
	})
	a.Sync()
	for _, n := range []*rig.Node{a, b} {
		rig.Equal(t, n.Name+"'s repository", n.Sh("(ls d; cd d/repo; git fsck; git status -s; git log --format=%s) | xargs"), "repo two one")
		n.ExpectConflicts()
	}
}

func TestAnEmptyFileGivesWay(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh("echo old | tee emptied saved")
	var editor *rig.Program
	b.Apart(func() {
		a.Sh("echo notes | tee today open emptied saved cleared; touch reverse")
		b.Sh("touch today; echo notes > reverse; : > emptied; touch tmp; mv tmp saved; echo x > cleared; : > cleared")
		editor = b.Launch("sh", "-c", "exec 3> open; echo opened; read line; echo typed >&3")
		editor.Line()
	})
	editor.Say("")
	editor.End()
	b.Sync()
	for _, n := range []*rig.Node{a, b} {
		n.Expect("today", "notes\n")
		n.Expect("reverse", "notes\n")
		n.ExpectConflicts("cleared update/update", "emptied update/update", "open update/update", "saved update/update")
	}
}

func TestMergeWithoutACommonAncestor(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Must("resolver", "add", a.Dir, "today", "merge")
	b.Apart(func() {
		a.Write("today", "# Today\nmorning\n")
		b.Write("today", "# Today\nevening\n")
	})
	b.ExpectConflicts("today update/update")
	b.Must("resolve", b.Path("today"), "--merge")
	b.Sync()
	a.ExpectConflicts()
	lines := strings.Split(a.Sh("head -1 today; tail -n +2 today | sort"), "\n")
	rig.Equal(t, "the lines", strings.Join(lines, ","), "# Today,evening,morning")
}
