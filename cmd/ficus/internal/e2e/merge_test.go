package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

const sevenLines = "1\n2\n3\n4\n5\n6\n7\n"

func contains(t *testing.T, what, got string, want ...string) {
	t.Helper()
	for _, part := range want {
		if !strings.Contains(got, part) {
			t.Fatalf("%s lacks %q:\n%s", what, part, got)
		}
	}
}

// script writes an executable bash script outside the mounts.
func script(t *testing.T, name, body string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	// Through a process, as a file that we had open could be busy in a parallel test's fork.
	rig.Exec(t, "/", nil, "bash", "-c", `printf '#!/bin/bash\nset -eu\n%s\n' "$1" > "$0" && chmod +x "$0"`, path, body).OK(t, "write a script")
	return path
}

func TestMergeFindsTheBaseThroughEveryKindOfSave(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	saves := map[string]string{
		"in-place":    `text=$(sed "$2" "$1"); echo "$text" > "$1"`,
		"rename-over": `sed -i "$2" "$1"`,
		"rename-away": `mv "$1" "$1~"; sed "$2" "$1~" > "$1"; rm "$1~"`,
		"recreate":    `text=$(sed "$2" "$1"); rm "$1"; echo "$text" > "$1"`,
	}
	each := func(n *rig.Node, edit string, how func(name string) string) {
		for name := range saves {
			n.Sh("set -- " + name + " '" + edit + "'; " + how(name))
		}
	}
	own, inPlace := func(name string) string { return saves[name] }, func(string) string { return saves["in-place"] }
	for name := range saves {
		a.Write(name, "1\n2\n3\nfour\n5\n6\n7\n")
	}
	// The base is neither the first version nor by the node that merges.
	a.Sync()
	each(b, "s/four/4/", own)
	b.Apart(func() {
		each(a, "s/^1/one/", own)
		a.Restart()
		for range 5 {
			each(a, "1s/$/!/", own)
			each(b, "7s/$/?/", inPlace)
		}
		each(b, "s/4/four/", own) // against an older base this would look like no change
	})
	rig.Equal(t, "the base", a.Must("cat", a.Path("rename-away"), "--base")+"\n", sevenLines)
	contains(t, "the diff", a.Must("diff", a.Path("recreate")), "--- base\n+++ a\t", "-1\n+one!!!!!\n", "--- base\n+++ b\t", "-4\n+four\n", "(shown here)\n+++ b\t")
	a.Must("resolve", "--merge", a.Dir)
	a.Sync()
	b.ExpectConflicts()
	for name := range saves {
		b.Expect(name, "one!!!!!\n2\n3\nfour\n5\n6\n7?????\n")
	}
}

func TestMergeOfThreeVersionsOnANodeThatNeverHadTheBase(t *testing.T) {
	t.Parallel()
	nodes := rig.Volume(t, "a", "b", "c")
	a, b, c := nodes[0], nodes[1], nodes[2]
	a.Write("f", sevenLines)
	a.Sync()
	c.Must("offline")
	c.Sh("sed -i s/7/c/ f")
	// a and b share a later base, which both then change again.
	a.Sh("sed -i s/1/shared/ f")
	b.Apart(func() {
		a.Sh("sed -i s/shared/a/ f")
		b.Sh("sed -i s/4/b/ f")
	})
	c.Must("online")
	c.Sync()
	d := rig.NewNode(t, "d")
	d.Join(a)
	d.Must("offline")
	d.Refuses(4, "in the history of no connected node", "resolve", d.Path("f"), "--merge")
	d.Must("online")
	d.Sync()
	d.Must("resolve", d.Path("f"), "--merge")
	d.Sync()
	c.Expect("f", "a\n2\n3\nb\n5\n6\nc\n")
	c.ExpectConflicts()
}

func TestMergeKeepsBytesOrSaysWhyNot(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	files := map[string]struct{ base, a, b, want string }{
		"windows": {"\ufeffa\r\nb\r\nc", "\ufeffA\r\nb\r\nc", "\ufeffa\r\nb\r\nC", "\ufeffA\r\nb\r\nC"},
		"latin-1": {"\xe9\nb\nc\n", "\xe8\nb\nc\n", "\xe9\nb\n\xfc\n", "\xe8\nb\n\xfc\n"},
		"utf-16":  {"\xff\xfea\x00\n\x00b\x00\n\x00c\x00", "\xff\xfeA\x00\n\x00b\x00\n\x00c\x00", "\xff\xfea\x00\n\x00b\x00\n\x00C\x00", "\xff\xfeA\x00\n\x00b\x00\n\x00C\x00"},
	}
	refused := map[string]struct{ base, a, b, says string }{
		"overlap": {"a\nb\n", "a\nX\n", "a\nY\n", "overlap, at line 2"},
		"binary":  {"base\x00", "one\x00", "two\x00", "binary"},
		"recoded": {"a\n", "b\n", "\xff\xfea\x00\n\x00", "UTF-16LE"},
	}
	for name, f := range refused {
		files[name] = struct{ base, a, b, want string }{f.base, f.a, f.b, f.a}
	}
	for name, f := range files {
		if f.base != "" {
			a.Write(name, f.base)
		}
	}
	a.Write("removed", "base\n")
	a.Write("other", "1\n2\n")
	b.Apart(func() {
		for name, f := range files {
			a.Write(name, f.a)
			b.Write(name, f.b)
		}
		a.Sh("echo more >> removed; printf '0\n1\n2\n' > moved-in")
		b.Sh("rm removed; echo 3 >> other; mv other moved-in")
	})
	for name, f := range refused {
		a.Refuses(4, f.says, "resolve", a.Path(name), "--merge")
	}
	a.Refuses(4, "one side removed it", "resolve", a.Path("removed"), "--merge")
	diffs := a.Must("diff", a.Dir)
	a.Refuses(4, "no common ancestor", "cat", a.Path("moved-in"), "--base")
	rig.Equal(t, "the status with some left", a.Run("resolve", a.Dir, "--merge").Status, 4)
	rig.Equal(t, "conflicts left", a.Status().Conflicts, len(refused)+1)
	a.Expect("moved-in", "0\n1\n2\n3\n")
	for name, f := range files {
		a.Expect(name, f.want)
	}
	contains(t, "the diffs", diffs, "Binary content of", "No base to compare with", "b removed it at")
}

func TestTheBaseOutlastsHistoryWhileAMemberIsAway(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Write("f", sevenLines)
	b.Apart(func() {
		a.Sh("sed -i s/1/x/ f; sed -i s/x/a/ f")
		b.Sh("sed -i s/7/b/ f")
		a.Must("gc", "--keep-history", "0s")
		rig.Equal(t, "versions kept", len(rig.JSON[[]rig.Version](a, "history", a.Path("f"))), 2)
	})
	a.Must("offline")
	a.Must("gc", "--keep-history", "0s")
	a.Must("resolve", a.Path("f"), "--merge")
	a.Expect("f", "a\n2\n3\n4\n5\n6\nb\n")
	a.Must("online")
	a.Sync()
	a.Must("gc", "--keep-history", "0s")
	rig.Equal(t, "versions kept at last", len(rig.JSON[[]rig.Version](a, "history", a.Path("f"))), 1)
}

func TestResolveWithATool(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	editOnBoth(a, b, "f.txt", "raced")
	f := a.Path("f.txt")
	a.Refuses(4, "still has conflict markers", "resolve", f, "--tool", "true")
	a.Refuses(4, "ended with exit status 1", "resolve", f, "--tool", "false")
	a.Refuses(1, "not found", "resolve", f, "--tool", "no-such-tool")
	a.Must("resolve", f, "--tool", script(t, "tool", `[[ $1 = */result.txt ]]; grep -q '^<<<<<<< ' "$1"; cat "$BASE" "$2" "$3" > "$1"`))
	a.Expect("f.txt", "baseab")

	// A version that comes while the tool is open was not part of the decision.
	slow := script(t, "slow", `echo newer > `+b.Path("raced")+`; ficus sync >/dev/null; echo decided > "$1"`)
	r := a.Run("resolve", a.Path("raced"), "--tool", slow+" {result}")
	rig.Equal(t, "the status after a race", r.Status, 4)
	saved := regexp.MustCompile(`your work is in (\S+)`).FindStringSubmatch(r.Err)[1]
	rig.Equal(t, "the work that was kept", a.Sh("cat "+saved), "decided")
	rig.Check(t, os.RemoveAll(filepath.Dir(saved)))
	a.Expect("raced", "a")
	rig.Equal(t, "the newer version", a.Must("cat", a.Path("raced"), "--version", versionBy(a, "raced", "b")), "newer")
}

func TestResolversByPattern(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	const hostile = "cmd/$(touch pwned); -x 'y.dat"
	for _, name := range []string{"deep/er/doc.md", "overlap.md", "plain.txt", "logs/today", hostile, "cmd/fails.dat", "outside.dat"} {
		a.Write(name, sevenLines)
	}
	a.Sync()
	rig.Equal(t, "resolvers at first", a.Must("resolver", "list", "--json"), "[]")
	a.Must("resolver", "add", a.Dir, "*.md", "merge")
	a.Must("resolver", "add", a.Dir, "/logs/", "union")
	a.Must("resolver", "add", a.Path("cmd"), "*.dat", script(t, "resolver", `[[ $FICUS_PATH != *fails* ]]; sort "$@" | uniq -u; echo "$FICUS_PATH"`))
	a.Refuses(2, "pattern", "resolver", "add", a.Dir, "[", "merge")
	a.Refuses(1, "nor a program", "resolver", "add", a.Dir, "*", "marge")
	a.Refuses(1, "has no resolver", "resolver", "remove", a.Dir, "*.txt")
	a.Restart()
	b.Apart(func() {
		for _, n := range []*rig.Node{a, b} {
			n.Sh(`for f in overlap.md logs/today cmd/* outside.dat; do echo "$FICUS_NAME" >> "$f"; done`)
		}
		a.Sh("sed -i s/1/a/ deep/er/doc.md plain.txt")
		b.Sh("sed -i s/7/b/ deep/er/doc.md plain.txt")
	})
	a.Sync()
	b.ExpectConflicts("cmd/fails.dat update/update", "outside.dat update/update", "overlap.md update/update", "plain.txt update/update")
	b.Expect("deep/er/doc.md", "a\n2\n3\n4\n5\n6\nb\n")
	b.Expect(hostile, "a\nb\n"+hostile+"\n")
	rig.Equal(t, "the union", b.Sh("sort logs/today | xargs"), "1 2 3 4 5 6 7 a b")
	contains(t, "the log", a.Must("log"), "deep/er/doc.md (resolved by merge)")
	rig.Equal(t, "resolvers that travelled", b.Must("resolver", "list", "--json"), "[]")

	a.Must("resolver", "remove", a.Dir, "*.md")
	rig.Equal(t, "resolvers left", len(rig.JSON[[]struct{ Pattern string }](a, "resolver", "list")), 2)
}

func TestBothMergeAutomaticallyAndOneEditsTheResult(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh("seq 7 | tee in-place > rename-over")
	b.Apart(func() {
		a.Sh("sed -i s/1/a/ in-place rename-over")
		b.Sh("sed -i s/7/b/ in-place rename-over")
	})
	b.Apart(func() {
		a.Must("resolver", "add", a.Dir, "*", "merge")
		b.Must("resolver", "add", b.Dir, "*", "merge")
		a.ExpectConflicts()
		b.ExpectConflicts()
		// Without resolvers, a conflict could not go unseen.
		a.Must("resolver", "remove", a.Dir, "*")
		b.Must("resolver", "remove", b.Dir, "*")
		a.Sh("echo later >> in-place; sed -i '$a later' rename-over")
	})
	for _, n := range []*rig.Node{a, b} {
		n.ExpectConflicts()
		n.Expect("in-place", "a\n2\n3\n4\n5\n6\nb\nlater\n")
		n.Expect("rename-over", "a\n2\n3\n4\n5\n6\nb\nlater\n")
	}
}

func TestANewConflictIsNoticed(t *testing.T) {
	t.Parallel()
	a, b := rig.NewNode(t, "a"), rig.NewNode(t, "b")
	shown := filepath.Join(t.TempDir(), "shown")
	notifier := script(t, "notify-send", `printf '%s\n' "$@" >> `+shown)
	a.Wrap = []string{"env", "DISPLAY=:none", "PATH=" + filepath.Dir(notifier) + ":" + os.Getenv("PATH")}
	a.Must("init", a.Dir)
	b.Join(a)
	log := a.Launch(rig.Binary, "log", "--follow", "--json")
	editOnBoth(a, b, "<b>bold")
	for line := ""; !strings.Contains(line, `"kind":"conflict"`); {
		line = log.Line()
		contains(t, "an event", line, `"path":"<b>bold"`)
	}
	contains(t, "the status", a.Must("status"), "conflicts  1")
	rig.Eventually(t, "the desktop is told", func() bool {
		text, _ := os.ReadFile(shown)
		return strings.Contains(string(text), "A conflict needs you\n&#34;"+a.Dir+"/&lt;b&gt;bold")
	})
}

func TestResolveAsksOnATerminal(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	editOnBoth(a, b, "1", "2", "3", "4", "5", "6")
	a.Wrap = []string{"env", "EDITOR=" + script(t, "editor", `echo edited > "$1"`)}
	terminal := a.OnTerminal(rig.Binary, "resolve")
	for _, step := range []struct{ after, key string }{
		{"[1/6]", "m"}, {"[2/6]", "t"}, {"[3/6]", "?"}, {"", "g"}, {"overlap", "e"}, {"[4/6]", "s"}, {"[5/6]", "b"}, {"[6/6]", "q"},
	} {
		contains(t, "the screen", terminal.Answer("[q]uit: ", step.key), step.after)
	}
	rig.Equal(t, "the status with two left", terminal.Wait(), 4)
	rig.Equal(t, "the files", a.Sh("grep . * | xargs"), "1:a 2:b 3:edited 4:a 5:a 5.conflict-b:b 6:a")
	a.ExpectConflicts("4 update/update", "6 update/update")
}

// examples returns the sh blocks of a page of the manual.
func examples(t *testing.T, page string) []string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("../../../../docs", page))
	rig.Check(t, err)
	var blocks []string
	for _, match := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(string(text), -1) {
		blocks = append(blocks, match[1])
	}
	return blocks
}

func TestTheConflictsPageWorksAsTyped(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	blocks := examples(t, "conflicts.md")
	rig.Equal(t, "the examples", len(blocks), 2)
	a.Sh("seq 7 > notes.txt")
	b.Apart(func() {
		a.Sh("sed -i s/1/a/ notes.txt")
		b.Sh("sed -i s/7/b/ notes.txt")
	})
	a.Sh(blocks[0] + blocks[1])
	a.Sync()
	b.ExpectConflicts()
	b.Expect("notes.txt", "a\n2\n3\n4\n5\n6\nb\n")
	a.Sh(examples(t, "history.md")[0])
	rig.Equal(t, "a side of the merge, restored", a.Sh("grep -c '[ab]' notes.txt"), "1")
}
