package e2e

import (
	"encoding/json"
	"os"
	"slices"
	"strings"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

type collection struct {
	Collected, Tombstones int
	WaitingFor            []string `json:"waiting_for"`
}

func collect(n *rig.Node, flags ...string) collection {
	n.T.Helper()
	return rig.JSON[[]collection](n, append([]string{"gc", n.Dir}, flags...)...)[0]
}

func expectOutput(t *testing.T, output string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(output, phrase) {
			t.Fatalf("%q is not in:\n%s", phrase, output)
		}
	}
}

func TestCollectionWaitsForAnAbsentMember(t *testing.T) {
	t.Parallel()
	nodes := rig.Volume(t, "a", "b", "c")
	a, b, c := nodes[0], nodes[1], nodes[2]
	a.Sh("mkdir d; echo one > d/f; echo two > d/g; echo old > kept")
	a.Sync()
	c.Must("offline")
	c.Write("kept", "edited")
	a.Sh("rm -r d")

	done := collect(a)
	rig.Equal(t, "collected and kept", [2]int{done.Collected, done.Tombstones}, [2]int{0, 3})
	rig.Equal(t, "waited for", strings.Join(done.WaitingFor, " "), "c")
	for _, output := range []string{a.Must("gc"), b.Must("status")} {
		expectOutput(t, output, "3 deleted names kept", "c is holding collection back", "ficus retire c ")
	}
	away := a.Peer(c)
	if away.Connected || away.Lag == 0 || away.LastContact.IsZero() || !slices.Contains(away.Addresses, c.Listen) {
		t.Fatalf("a says of c: %+v", away)
	}
	expectOutput(t, a.Must("peers"), "connected", "has all that is here", "last contact", "behind", c.Listen)

	// c hears of it from b alone. Nobody asks for anything from here on.
	a.Stop()
	c.Must("online")
	b.Await("kept", "edited")
	rig.Eventually(t, "c has removed d", func() bool { return c.Sh("ls") == "kept" })
	a.Start()
	rig.AwaitCollection(nodes...)
	rig.Equal(t, "a's files", a.Sh("grep -r ."), "kept:edited")
}

func TestCollectionGivesSpaceBack(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	const size = 12 << 20
	a.Sh("head -c 12M /dev/urandom > big; head -c 300K /dev/urandom > kept")
	a.Sync()
	used := func(n *rig.Node) (bytes int64) {
		rig.Check(t, json.Unmarshal([]byte(n.Sh(`du -sB1 "$FICUS_HOME" | cut -f1`)), &bytes))
		return bytes
	}
	b.Must("offline")
	a.Sh("rm big")
	b.Must("online")
	rig.Equal(t, "deleted names kept", collect(b).Tombstones, 0)
	for _, n := range []*rig.Node{a, b} {
		collect(n)
		before := used(n)
		rig.Equal(t, "whether history has the file", n.Status().Stored > size, true)
		collect(n, "--keep-history", "0s")
		if freed := before - used(n); freed < size*9/10 || n.Status().Stored > size/10 {
			t.Fatalf("%s's disk gained %d bytes; its status is %+v", n.Name, freed, n.Status())
		}
	}
	b.Restart()
	a.SameTree(b.Dir)
}

type logEvent struct{ Kind, Node, Path, From, Note string }

func TestTheLogTellsARemovalFromAReplacement(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh("echo old | tee saved removed")
	b.Apart(func() {
		a.Sh("echo new > draft; mv draft saved; rm removed; echo a > twin")
		b.Write("twin", "b")
	})
	a.Must("resolve", a.Path("twin"), "--mine")
	a.Sync()
	for _, n := range []*rig.Node{a, b} {
		var gone []string
		for _, event := range rig.JSON[[]logEvent](n, "log", n.Dir) {
			if event.Kind == "remove" && event.Note == "" {
				gone = append(gone, event.Path)
			}
		}
		rig.Equal(t, "the names that went at "+n.Name, strings.Join(gone, " "), "removed")
	}
}

func TestTheLogSaysWhatChangedAndWhatWasResolved(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh("mkdir x y gone; touch twice spared both")
	b.Apart(func() {
		a.Sh("mv x y/; mv twice twice-a; rm spared; rmdir gone; echo a > both")
		b.Sh("mv y x/; mv twice twice-b; mv spared renamed; touch gone/new; echo b > both")
	})
	for _, n := range []*rig.Node{a, b} {
		var notes []string
		for _, event := range rig.JSON[[]logEvent](n, "log", n.Dir) {
			if event.Kind == "settled" || event.Kind == "conflict" {
				notes = append(notes, event.Kind+" "+event.Path+": "+event.Note)
			}
		}
		expectOutput(t, strings.Join(notes, "\n"), "conflict both", "cycle", "renamed two ways", "settled renamed: kept")
	}
	expectOutput(t, a.Must("log", a.Path("gone")), "settled", "gone/new")

	a.Sh("mkdir watched")
	a.Sync()
	follow := b.Launch("ficus", "log", "--follow", "--json", "watched")
	next := func() (event logEvent) {
		rig.Check(t, json.Unmarshal([]byte(follow.Line()), &event))
		return event
	}
	rig.Equal(t, "the past", next(), logEvent{Kind: "create", Node: "a", Path: "watched"})
	for _, step := range []struct {
		script string
		want   logEvent
	}{
		{"touch elsewhere watched/f", logEvent{Kind: "create", Path: "watched/f"}},
		{"echo text > watched/f", logEvent{Kind: "edit", Path: "watched/f"}},
		{"chmod 600 watched/f", logEvent{Kind: "attributes", Path: "watched/f"}},
		{"mv watched/f watched/g", logEvent{Kind: "rename", Path: "watched/g", From: "watched/f"}},
		{"rm watched/g", logEvent{Kind: "remove", Path: "watched/g"}},
	} {
		a.Sh(step.script)
		step.want.Node = "a"
		rig.Equal(t, step.script, next(), step.want)
		_, err := os.Stat(b.Path(step.want.Path))
		rig.Equal(t, "whether the mount shows it by then", err == nil, step.want.Kind != "remove")
	}
}
