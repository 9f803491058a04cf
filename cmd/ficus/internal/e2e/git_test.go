package e2e

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

// expectMerged checks that nothing is in conflict, and what a repository's branches and tags lead to.
func expectMerged(n *rig.Node, dir, subjects string) {
	n.T.Helper()
	n.ExpectConflicts()
	rig.Equal(n.T, n.Name+"'s "+dir, inRepo(n, dir, "git fsck --no-dangling >&2; subjects --branches --tags"), subjects)
}

// gitMeeting is a repository that two nodes change while apart, and that a then merges.
type gitMeeting struct {
	name string
	// before runs on a, after newRepo.
	before, onA, onB string
	says             []string
	// check runs on both, after `git gc --prune=now`, and must print want.
	check, want string
}

var gitMeetings = []gitMeeting{
	{
		name: "diverged", onA: "commit a", onB: "commit b",
		says:  []string{"main has diverged", "git merge main.conflict-b"},
		check: "git status --porcelain; subjects; subjects main.conflict-b", want: "a one two\nb one two",
	},
	{
		name: "fast-forward", before: "git branch side", onA: "echo edited > one", onB: "commit b; git branch -f side",
		says:  []string{"Fast-forwarded main", "Fast-forwarded side", "stays where it is"},
		check: "git status --porcelain; subjects; subjects side; cat b; git show ficus/a/uncommitted:one", want: "M one\nb one two\nb one two\nb\nedited",
	},
	{
		name: "edit in the way", onA: "echo edited > one", onB: "echo b > one; git commit -qam b",
		says:  []string{"main is behind", "git merge main.conflict-b"},
		check: "cat one; subjects; subjects main.conflict-b", want: "edited\none two\nb one two",
	},
	{
		name: "uncommitted", before: "commit gone", onA: "commit a",
		onB:  `echo staged > one; git add one; echo edited > one; echo new > $'new\nline'; ln -s one link; git add new* link; chmod +x two; rm gone`,
		says: []string{"git stash apply ficus/b/uncommitted"},
		check: "git status --porcelain; git diff --name-status main^ ficus/b/uncommitted | xargs; git show ficus/b/uncommitted{^2,}:one; " +
			"git stash show --name-only ficus/b/uncommitted | wc -l",
		want: "D gone A link A new\\nline M one M two\nstaged\nedited\n5",
	},
	{
		name: "same new file", onA: "commit new", onB: "echo b > new; git tag t",
		check: "cat new; git show ficus/b/uncommitted:new", want: "new\nb",
	},
	{
		name: "stashes", before: "echo old > one; git stash -qm old", onA: "echo a > one; git stash -qm a",
		onB:   "echo b > one; git stash -qm b1; echo b > loose; git stash -qum b2",
		check: "git stash list --format=%gs; subjects --all --merges; git show stash^3:loose",
		want:  "b: On main: b2\nb: On main: b1\nOn main: a\nOn main: old\nOn main: a On main: b1 On main: b2 On main: old\nb",
	},
	{
		name: "tags and names", onA: "commit a; git tag v1; git branch x; git branch y/z",
		onB:   "git switch -qc x/y; commit b; git tag -am note v1; git tag v2; git branch y",
		says:  []string{"is now v1.conflict-b", "Added the tag v2"},
		check: "git for-each-ref --format='%(refname:short):%(subject)' | xargs",
		want:  "main:a x:a x-y.conflict-b:b y.conflict-b:b y/z:a v1:a v1.conflict-b:note v2:b",
	},
	{
		name: "gc on both", onA: "commit a; git gc -q --prune=now", onB: "commit b; git branch side; git gc -q --prune=now",
		check: "subjects side; subjects", want: "b one two\na one two",
	},
	{
		name: "pruned what the other needs", before: "git switch -qc side; commit s; git switch -q main",
		onA:   "git branch -qD side; git reflog expire --expire=now --all; git gc -q --prune=now",
		onB:   "git switch -q side; commit b",
		says:  []string{"Added the branch side"},
		check: "git branch --show-current; subjects side", want: "main\nb one s two",
	},
	{
		name: "deleted there", before: "git switch -qc side; commit s; git switch -q main; git pack-refs --all",
		onA: "commit a", onB: "git branch -qD side",
		check: "subjects side", want: "one s two",
	},
	{
		name: "detached", onA: "git switch -q --detach; commit a", onB: "git switch -q --detach; commit b",
		check: "subjects detached.conflict-a; subjects detached.conflict-b", want: "a one two\nb one two",
	},
	{
		name: "only in the reflog", onA: "commit a", onB: "commit b; git reset -q --hard HEAD^",
		check: "subjects ficus/b/reflog^", want: "b one two",
	},
	{
		name: "in a rebase", before: "git switch -qc side HEAD^; echo s > two; git add two; git commit -qm s", onA: "commit a",
		onB:   "echo aside > one; git rebase -q --autostash main || true; echo half > two",
		check: "git show stash:one ficus/b/uncommitted:two", want: "aside\nhalf",
	},
	{
		name: "split index", before: "git config core.splitIndex true; git update-index --split-index", onA: "git tag t", onB: "commit b; echo edited > one",
		check: "git status --porcelain; subjects; git show ficus/b/uncommitted:one", want: "b one two\nedited",
	},
	{
		name: "no commit yet", before: "rm -rf .git one two; git init -q --template= -b main --object-format=sha256",
		onA: "echo a > a; git add a", onB: "commit b",
		check: "git status --porcelain; subjects; git show ficus/a/uncommitted:a", want: "A  a\nb\na",
	},
	{
		name: "made on both", before: "rm -rf .git one two",
		onA: "git init -q --template= -b main; commit a", onB: "git init -q --template= -b main; commit b",
		check: "subjects; subjects main.conflict-b", want: "a\nb",
	},
	{
		name: "folders and files", before: "commit d/f e/f g", onA: "commit a",
		onB:   "git mv d moved; git rm -qr e g; commit e g/f new/f; echo loose | tee moved/loose > new/loose; echo edited > moved/f",
		check: "cat d/loose new/loose d/f e/f; git show ficus/b/uncommitted:moved/f", want: "loose\nloose\nd/f\ne/f\nedited",
	},
	{
		name: "sparse", before: "commit in/f out/f", onA: "commit a",
		onB:   "git sparse-checkout set --sparse-index in; commit in/b; echo edited > in/f",
		check: "git diff --name-status main.conflict-b ficus/b/uncommitted; cat out/f", want: "M\tin/f\nout/f",
	},
	{
		name: "shallow fetch", onA: "commit a",
		onB:   "git init -q -b main ../../up; (cd ../../up; commit u1 u2); git fetch -q --depth 1 file://$PWD/../../up main:up",
		check: "subjects up", want: "u2",
	},
	{
		name: "partial clone", onA: "commit a", onB: "commit b; echo edited > two",
		before: `commit three; git rm -q three; git commit -qm rm; git config uploadpack.allowFilter true; cd ..; mv repo ../up
			git clone -q --template= --filter=blob:none file://$PWD/../up repo`,
		check: "subjects main.conflict-b; git show ficus/b/uncommitted:two", want: "b one rm three two\nedited",
	},
	{
		name: "a new work tree", onA: "commit a", onB: "git worktree add -q --detach ../linked; cd ../linked; commit b; echo edited > two",
		check: "subjects detached.conflict-b; git show ficus/b/uncommitted-linked:two", want: "b one two\nedited",
	},
	{
		name: "embedded repository", before: "git init -q --template= -b main sub; (cd sub; commit s); git add sub 2> /dev/null; git commit -qm sub",
		onA: "commit a; cd sub; commit sa", onB: "commit b; cd sub; commit sb; echo edited > s",
		check: "cd sub; git fsck --no-dangling; git status --porcelain; subjects main.conflict-b; git show ficus/b/uncommitted:s", want: "s sb\nedited",
	},
	{
		name: "only .git removed here", onA: "rm -rf .git; echo edited > one", onB: "commit b",
		says:  []string{"Copied the repository"},
		check: "subjects; cat one", want: "b one two\nedited",
	},
	{
		name: "only .git removed there", onA: "commit a", onB: "rm -rf .git; echo edited > one",
		check: "git show ficus/b/uncommitted:one", want: "edited",
	},
}

func TestMergeARepository(t *testing.T) {
	t.Parallel()
	for _, c := range gitMeetings {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			a, b := rig.Pair(t)
			newRepo(a, "repo")
			inRepo(a, "repo", c.before)
			const state = "tar c --sort=name --mtime=@0 --exclude=loose . | sha256sum"
			var onA, onB string
			apart([]*rig.Node{a, b}, func() {
				inRepo(a, "repo", c.onA)
				inRepo(b, "repo", c.onB)
				onA, onB = inRepo(a, "repo", state), inRepo(b, "repo", state)
			})
			rig.Equal(t, "the conflict", a.Conflicts()[0].Kind, "unit")
			rig.Equal(t, "a's checkout", inRepo(a, "repo", state), onA)
			rig.Equal(t, "b's checkout", inRepo(b, "repo", state), onB)
			expectOutput(t, a.Must("resolve", "--merge", a.Path("repo")), c.says...)
			for _, n := range []*rig.Node{a, b} {
				syncAll(a, b)
				n.ExpectConflicts()
				rig.Equal(t, "on "+n.Name, inRepo(n, "repo", "git gc -q --prune=now; git fsck --no-dangling >&2; "+c.check), c.want)
			}
		})
	}
}

func TestMergeThreeSidesWithOddNames(t *testing.T) {
	t.Parallel()
	nodes := rig.Volume(t, "a", "b..$(c) *.lock", "b__$(c) *.lock")
	a := nodes[0]
	newRepo(a, "repo")
	apart(nodes, func() {
		for i, n := range nodes {
			inRepo(n, "repo", fmt.Sprintf("commit %d; echo %[1]d > one", i))
		}
	})
	a.Must("resolve", "--merge", a.Path("repo"))
	syncAll(nodes...)
	for _, n := range nodes {
		expectMerged(n, "repo", "0 1 2 one two")
		rig.Equal(t, "the branches", inRepo(n, "repo", "git branch --format='%(refname:short)' | xargs"), "main main.conflict-b____c____lock main.conflict-b____c____lock-2")
		rig.Equal(t, "the uncommitted work", inRepo(n, "repo", "git show $(git for-each-ref --format='%(refname):one' refs/ficus) | sort | xargs"), "0 1 2")
	}
}

func TestMergeABareRepository(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	rig.NeedTools(t, "git")
	a.Sh("git init -q --bare --template= -b main bare.git")
	newRepo(a, "../clone")
	inRepo(a, "../clone", "git push -q ../mnt/bare.git main main:side")
	a.Sync()
	b.Sh("git clone -q bare.git ../clone")
	apart([]*rig.Node{a, b}, func() {
		inRepo(a, "../clone", "commit a; git push -q ../mnt/bare.git main:side")
		inRepo(b, "../clone", "commit b; git push -q origin main main:side")
	})
	expectOutput(t, a.Must("resolve", "--merge", a.Path("bare.git")), "Fast-forwarded main", "side has diverged")
	syncAll(a, b)
	expectMerged(b, "bare.git", "a b one two")
}

func TestMergeSubmodulesAndLinkedWorkTrees(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	newRepo(a, "../library")
	newRepo(a, "repo")
	addSubmodule := "git -c protocol.file.allow=always submodule -q add " + filepath.Join(a.Root, "library")
	inRepo(a, "repo", addSubmodule+" lib/old; git commit -qm old; git worktree add -q ../linked")
	apart([]*rig.Node{a, b}, func() {
		inRepo(a, "repo/lib/old", "commit a")
		inRepo(a, "linked", "echo a > two")
		inRepo(b, "repo/lib/old", "commit b; echo in-submodule > one")
		inRepo(b, "repo", addSubmodule+" new; git commit -qm new; cd new; commit in-new")
		// The links of a work tree are absolute, and b has the volume elsewhere.
		inRepo(b, "linked", "export GIT_DIR=../repo/.git/worktrees/linked GIT_WORK_TREE=.; commit in-linked; echo edited > one")
	})
	a.ExpectConflicts("repo unit")
	expectOutput(t, a.Must("conflicts", a.Path("linked/one")), "repo (unit)")
	expectOutput(t, a.Must("resolve", "--merge", a.Path("repo")), "In "+a.Path("repo/lib/old"), "Fast-forwarded linked")
	syncAll(a, b)
	for _, n := range []*rig.Node{a, b} {
		expectMerged(n, "repo", "in-linked new old one two")
		expectMerged(n, "repo/lib/old", "a b one two")
		rig.Equal(t, "the work on "+n.Name, inRepo(n, "repo", `git show ficus/b/uncommitted-linked:one; git -C lib/old show ficus/b/uncommitted:one
			cat ../linked/{in-linked,two}; GIT_DIR=.git/modules/new GIT_WORK_TREE=. subjects main`), "edited\nin-submodule\nin-linked\na\nin-new one two")
	}
}

func TestMergeRefusesWhatItCannotKeep(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh("mkdir db; cd db; touch CURRENT LOCK MANIFEST-000001")
	newRepo(a, "damaged")
	newRepo(a, "linked")
	apart([]*rig.Node{a, b}, func() {
		for _, n := range []*rig.Node{a, b} {
			n.Write("db/data", n.Name)
			inRepo(n, "damaged", "commit "+n.Name)
			inRepo(n, "linked", "commit "+n.Name)
		}
		inRepo(b, "damaged", "git rm -q b; git commit -qm gone; rm -f .git/objects/$(git rev-parse HEAD^:b | sed 's,..,&/,')")
		inRepo(b, "linked", "ln -s ../../.. .git/refs/out")
	})
	for dir, says := range map[string]string{"db": "no git repository", "damaged": "objects are missing", "linked": "is a symlink"} {
		a.Refuses(4, says, "resolve", "--merge", a.Path(dir))
	}
	a.ExpectConflicts("damaged unit", "db unit", "linked unit")
	expectCheckout(a, "damaged", "a one two")
}

func TestMergeRunsNothingFromAPeer(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	traces := t.TempDir()
	// Each trap leaves a file if it runs. They are set while the nodes are in touch, so both sides have them.
	setTraps := fmt.Sprintf(`trap=$(git rev-parse --absolute-git-dir)/trap
		printf '#!/bin/sh\ntouch %s/"$(basename "$0")-$1"\ncat\n' > $trap; chmod +x $trap; mkdir -p ${trap%%/*}/hooks
		for hook in reference-transaction post-index-change post-checkout post-merge pre-auto-gc; do cp $trap ${trap%%/*}/hooks/$hook; done
		for key in core.fsmonitor core.pager core.alternateRefsCommand core.sshCommand filter.x.clean filter.x.smudge diff.external gpg.program; do git config $key "$trap $key"; done
		git config alias.log "!$trap alias"; git config commit.gpgSign true; git config log.showSignature true`, traces)
	for _, dir := range []string{"filtered", "plain", "../library"} {
		newRepo(a, dir)
	}
	inRepo(a, "plain", "git -c protocol.file.allow=always submodule -q add "+filepath.Join(a.Root, "library")+" sub; git commit -qm sub")
	inRepo(a, "filtered", "echo '* filter=x' > .gitattributes; git add .; git commit -qm attributes")
	b.Sync()
	for _, dir := range []string{"filtered", "plain/sub", "plain"} {
		inRepo(b, dir, setTraps)
	}
	b.Sh("cp plain/.git/config .gitconfig")
	apart([]*rig.Node{a, b}, func() {
		a.Sh("for dir in filtered plain plain/sub; do echo a > $dir/one; done")
		for _, dir := range []string{"filtered", "plain"} {
			inRepo(b, dir, "git config --unset commit.gpgSign; { commit b; echo b > two; git stash -q; echo b > two; } < /dev/null")
		}
	})
	expectOutput(t, a.Sh("ls "+traces+"; rm "+traces+"/*"), "reference-transaction", "core.fsmonitor", "filter.x.clean")
	said := a.Sh("HOME=$PWD GIT_CONFIG_GLOBAL=$PWD/.gitconfig GIT_DIR=$PWD/plain/.git ficus resolve --merge .")
	expectOutput(t, said, "main is behind", "Fast-forwarded main", "config of b differs")
	rig.Equal(t, "what ran", a.Sh("ls "+traces), "")
	a.ExpectConflicts()
}

// A git that fails at its nth call stands for any interruption.
func TestMergeCanBeCutShortAndRepeated(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	newRepo(a, "repo")
	apart([]*rig.Node{a, b}, func() {
		inRepo(a, "repo", "echo a > two; git stash -q; echo a > one; git tag t")
		inRepo(b, "repo", "commit b; git tag t; echo b > two; git stash -q; echo b > one")
	})
	a.Sh(`mkdir ../bin; cat > ../bin/git <<-END
		#!/bin/sh
		case "\$1" in update-ref|read-tree|commit-tree) ;; *) exec $(command -v git) "\$@";; esac
		$(command -v git) "\$@" || exit
		echo >> $PWD/../calls; [ \$(wc -l < $PWD/../calls) != \$LIMIT ] || kill -9 \$PPID
	END
	chmod +x ../bin/git`)
	cuts := 0
	for a.Try(fmt.Sprintf("rm -f ../calls; TMPDIR=$PWD/.. LIMIT=%d PATH=$PWD/../bin:$PATH ficus resolve --merge repo", cuts+1)).Status != 0 {
		if cuts++; cuts > 20 {
			t.Fatal("it never ends")
		}
		a.ExpectConflicts("repo unit")
	}
	rig.Equal(t, "whether it was cut short", cuts > 4, true)
	syncAll(a, b)
	expectMerged(b, "repo", "b one two")
	refs := inRepo(b, "repo", "git for-each-ref --format='%(refname:short)' | sed 's,stashes/.*,stashes,'; git stash list | wc -l; git status --porcelain")
	rig.Equal(t, "the refs", strings.Join(strings.Fields(refs), " "), "ficus/a/uncommitted ficus/a/uncommitted-2 ficus/b/uncommitted ficus/stashes main stash t t.conflict-b 2 M one")
}

func TestMergeOnBothSidesAtOnce(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	commitOnBoth(a, b, "repo")
	apart([]*rig.Node{a, b}, func() {
		a.Must("resolve", "--merge", a.Path("repo"))
		b.Must("resolve", "--merge", b.Path("repo"))
	})
	a.Must("resolve", "--merge", a.Path("repo"))
	syncAll(a, b)
	expectMerged(b, "repo", "a b one two")
	expectCheckout(b, "repo", "a one two")
}

func TestMergeKeepsWorkThatArrivesMeanwhile(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	commitOnBoth(a, b, "repo")
	a.Sh(`mkdir ../bin; mkfifo ../began ../go; cat > ../bin/git <<-END
		#!/bin/sh
		[ "\$1" != update-ref ] || { echo > $PWD/../began; read line < $PWD/../go; }
		exec $(command -v git) "\$@"
	END
	chmod +x ../bin/git`)
	merge := a.Launch("sh", "-c", "PATH=$PWD/../bin:$PATH ficus resolve --merge repo 2>&1 > /dev/null")
	a.Sh("cat ../began")
	inRepo(b, "repo", "commit later")
	syncAll(a, b)
	a.Sh("echo > ../go")
	expectOutput(t, merge.Line(), "run it again")
	a.Must("resolve", "--merge", a.Path("repo"))
	expectMerged(a, "repo", "a b later one two")
}

func TestTheGitPageWorksAsTyped(t *testing.T) {
	t.Parallel()
	nodes := rig.Volume(t, "laptop", "desk")
	laptop, desk := nodes[0], nodes[1]
	newRepo(laptop, "site")
	apart(nodes, func() {
		inRepo(laptop, "site", "commit about")
		inRepo(desk, "site", "commit welcome; echo green > one")
	})
	laptop.Sh("ficus resolve --merge site; cd site\n" + strings.Join(examples(t, "git.md"), ""))
	syncAll(nodes...)
	rig.Equal(t, "the repository", inRepo(desk, "site", "git for-each-ref --format='%(refname)'; subjects --no-merges; cat one"), "refs/heads/main\nabout one two welcome\ngreen")
}
