package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"ficus/cmd/ficus/internal/rig"
)

// earlierTexts prints every version in a node's history of a path.
func earlierTexts(n *rig.Node, path string) string {
	n.T.Helper()
	var texts []string
	for _, version := range rig.JSON[[]rig.Version](n, "history", n.Path(path)) {
		if r := n.Run("cat", n.Path(path), "--version", version.ID); r.Status == 0 {
			texts = append(texts, strings.TrimSpace(r.Out))
		}
	}
	slices.Sort(texts)
	return strings.Join(texts, " ")
}

func volumesOn(n *rig.Node) int { return len(rig.JSON[rig.Status](n, "status").Volumes) }

func TestAPeerThatCannotReadIsNoCopy(t *testing.T) {
	t.Parallel()
	for name, harm := range map[string]func(pack string) error{
		"removed":   os.Remove,
		"cut short": func(pack string) error { return os.Truncate(pack, 1000) },
		"garbled": func(pack string) error {
			data, err := os.ReadFile(pack)
			clear(data[len(data)/2:][:4096])
			if err == nil {
				err = os.WriteFile(pack, data, 0)
			}
			return err
		},
	} {
		for _, running := range []bool{false, true} {
			t.Run(fmt.Sprint(name, " running=", running), func(t *testing.T) {
				t.Parallel()
				a, b := rig.Pair(t)
				want := a.Sh("head -c 1M /dev/urandom > f; ficus sync >&2; sha256sum f")
				a.ExpectHolders("f", "a b")
				packs, err := filepath.Glob(filepath.Join(b.Home, "volumes/*/packs/*"))
				rig.Check(t, err)
				if !running {
					b.Stop()
				}
				rig.Check(t, harm(packs[0]))
				if !running {
					b.Start()
				}
				// It finds the damage by reading, and heals before it answers again.
				a.Must("leave", a.Dir)
				b.Restart()
				rig.Equal(t, "b's copy", b.Sh("sha256sum f"), want)
				b.Must("fsck")
			})
		}
	}
}

func TestANodeWithoutItsPacksStopsVouching(t *testing.T) {
	t.Parallel()
	a := rig.Volume(t, "a")[0]
	b := joinSmall("b", a)
	c := joinSmall("c", a)
	b.Sh("head -c 1M /dev/urandom > f; ficus sync")
	c.Sync()
	b.Must("offline")
	a.Stop()
	rig.Exec(t, a.Home, nil, "sh", "-c", "rm volumes/*/packs/*").OK(t, "remove the packs")
	a.Start()
	expectOutput(t, a.Log(), "packs are missing")
	expectOutput(t, a.Must("status"), "1 file cannot be read here")
	a.ExpectHolders("f", "")
	// Its report says so before anybody has asked it for the file.
	c.Sync()
	rig.Equal(t, "what is on no full replica", c.Status().Unsent, 1)
	c.Must("offline")
	c.ExpectHolders("f", "")
	b.Sh("ficus online; ficus evict f")
	a.Must("fsck")
	b.ExpectHolders("f", "a")
}

func TestEarlierVersionsAreHandedOver(t *testing.T) {
	a, b := fullAndSmall(t, "true")
	write := func(path string) {
		b.Apart(func() { b.Sh(fmt.Sprintf("printf %%0300d 1 > %[1]s; echo 2 > %[1]s; echo 3 > %[1]s", path)) })
	}
	all := strings.Repeat("0", 299) + "1 2 3"
	write("f")
	rig.Equal(t, "the history that is only on b", rig.JSON[struct {
		Earlier tally `json:"earlier_only_here"`
	}](b, "policy", "check", b.Dir).Earlier.Files, 2)

	// The quota sends nothing, so it must keep them.
	b.Must("node", "set", "--quota", "0")
	b.ExpectHolders("f", "a")
	rig.Equal(t, "b's history under the quota", earlierTexts(b, "f"), all)
	rig.Equal(t, "a's history before", earlierTexts(a, "f"), "3")

	b.Must("evict", b.Path("f"))
	rig.Equal(t, "what b stores", demandOf(b).Stored, 0)
	rig.Equal(t, "a's history after evict", earlierTexts(a, "f"), all)

	write("g")
	b.Apart(func() { b.Sh("echo removed > h; rm h") })
	b.Must("leave", b.Dir)
	a.Sh("ficus gc; ficus fsck")
	rig.Equal(t, "a's history after leave", earlierTexts(a, "g")+" "+earlierTexts(a, "h"), all+" removed")
	a.Sh("ficus restore g")
	a.Expect("g", "2\n")
	rig.Equal(t, "whether the log takes them for changes", strings.Contains(a.Must("log"), "inherited"), false)
}

func TestLeaveNamesWhatNobodyTakesOver(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	reader := rig.NewNode(t, "reader")
	reader.Start()
	reader.Join(a, "--read-only")
	a.Sh("ficus policy set . '*.o' --local; echo 1 > f; ficus sync; echo 2 > f; ficus sync")
	for _, n := range []*rig.Node{a, b} {
		n.Must("gc", "--keep-history", "0s")
	}
	reader.Refuses(1, `1 earlier version ("f")`, "leave", reader.Dir)
	reader.Must("leave", reader.Dir, "--drop-history")

	b.Sh("echo secret > x.o; rm x.o")
	b.Refuses(1, `1 earlier version ("x.o") never left`, "leave", b.Dir)
	b.Must("leave", b.Dir, "--drop-local")
	a.Refuses(1, "now or in this node's history", "history", a.Path("x.o"))
}

func TestLeaveGoesThroughGrafts(t *testing.T) {
	t.Parallel()
	nodes := rig.Volume(t, "a", "b", "c")
	a, b, c := nodes[0], nodes[1], nodes[2]
	c.Sh("ficus graft create video; ficus graft create video/raw; echo film > video/raw/f; ficus sync")
	c.Refuses(1, `video/raw": no other full replica can read 1 file ("f")`, "leave", c.Dir)
	b.Sh("ficus sync; ficus pin video video/raw")
	c.Must("offline")
	b.Write("video/raw/work", "work")
	b.Refuses(3, `video/raw": no other full replica can read 2 files`, "leave", b.Dir)
	b.Expect("video/raw/work", "work")
	c.Must("online")
	expectOutput(t, b.Must("leave", b.Dir), "video/raw", "Left the volume")
	rig.Equal(t, "b's volumes", volumesOn(b), 0)
	a.Expect("video/raw/work", "work")

	a.Sync()
	a.Refuses(1, `only "c" stores`, "retire", "--yes", "c", a.Dir)
	forced := c.Run("leave", "--force", c.Dir)
	forced.OK(t, "leave --force")
	expectOutput(t, forced.Err, `video/raw" stays on this node`)
	rig.Equal(t, "c's volumes", volumesOn(c), 2)
	a.Expect("video/raw/f", "film\n")
}

func TestRetiringMindsGraftsAndRejoiningBringsThemBack(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh("ficus graft create video; ficus sync")
	b.Sh("ficus pin video; ficus offline; echo work > video/work")
	a.Must("retire", "--yes", "b", a.Dir)
	b.Must("online")
	b.Refuses(1, "`ficus pin` on", "sync", b.Path("video"))
	b.Join(a)
	a.Expect("video/work", "work\n")

	// Retiring b above would now retire the graft's last writer with it.
	reader := rig.NewNode(t, "reader")
	reader.Start()
	reader.Must("join", a.Must("invite", "--read-only", a.Path("video")), reader.Dir)
	b.Sync()
	a.Must("offline")
	b.Refuses(3, "no member in reach may write", "leave", b.Path("video"))
}

func TestTheLastOfARoleStays(t *testing.T) {
	a, b := fullAndSmall(t, "echo text > f")
	b.Refuses(1, "is the last full replica", "retire", "--yes", "a", b.Dir)
	reader := rig.NewNode(t, "reader")
	reader.Start()
	reader.Join(a, "--read-only")
	b.Sync()
	reader.Must("offline")
	a.Write("g", "only on a")
	b.Sync()
	a.Must("offline")
	b.Refuses(3, "reader did not answer", "retire", "--yes", "a", b.Dir)
	reader.Must("online")
	b.Refuses(1, `1 file ("g")`, "retire", "--yes", "a", b.Dir)
	a.Must("online")
	b.Must("leave", b.Dir)
	a.Refuses(1, "no member in reach may write", "leave", a.Dir)

	b.JoinOnDemand(a)
	reader.Must("leave", reader.Dir)
	forced := b.Run("retire", "--yes", "--force", "a", b.Dir)
	forced.OK(t, "retire --force")
	expectOutput(t, forced.Err, "last full replica")
	expectOutput(t, b.Must("status"), "what is not stored here is out of reach")
}

func TestAStrictMajorityStays(t *testing.T) {
	t.Parallel()
	nodes := rig.Volume(t, "a", "b", "c")
	a, b, c := nodes[0], nodes[1], nodes[2]
	a.Sh("mkdir s; echo 0 > s/f; ficus strict on s --voters a,b,c --reads fresh")
	b.Must("offline")
	c.Refuses(3, "has no majority", "leave", c.Dir)
	b.Must("online")
	c.Must("leave", c.Dir)

	const why = `/s" has no majority`
	b.Refuses(1, why, "leave", b.Dir)
	a.Refuses(1, why, "retire", "--yes", "b", a.Dir)
	token := a.Must("invite", a.Dir)
	b.Refuses(1, why, "join", token, b.Dir)
	b.AwaitView()
	b.Sh("echo 1 > s/f")

	a.Sh("ficus strict on s --voters a")
	rig.Eventually(t, "b no longer votes", func() bool { return len(b.Strict().Voters) == 1 })
	b.Must("join", token, b.Dir)
	b.Must("leave", b.Dir)
	rig.Eventually(t, "a writes alone", func() bool { return a.Try("echo 2 >> s/f").Status == 0 })
}

func TestLeavingOnACloneRetiresNobody(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Must("offline")
	clone := a.Clone()
	clone.Sh("echo work > work; ficus online")
	clone.Refuses(1, "every copy of it would be retired", "join", b.Must("invite", b.Dir), clone.Dir)
	left := clone.Run("leave", clone.Dir)
	left.OK(t, "leave")
	expectOutput(t, left.Err, `"a" stays a member`)
	a.Sh("ficus online; echo later > later; ficus sync")
	a.Expect("work", "work\n")
	b.Expect("later", "later\n")

	// Nor does the original take a clone with it.
	clone = a.Clone()
	clone.Sync()
	a.Must("leave", a.Dir)
	clone.Sh("echo last > later; ficus sync")
	b.Expect("later", "last\n")
}

func TestCountsGoThroughGraftsAndDateOldAnswers(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh("echo shared > f; ficus graft create video; echo film > video/f; ficus sync")
	rig.Equal(t, "the files that are only on a", checkPolicy(a, "").OnlyHere.Files, 1)
	expectOutput(t, a.Must("policy", "check", a.Dir), "video/f: only here")
	a.ExpectHolders("", "a")
	expectOutput(t, b.Must("policy", "check", b.Dir), "video is not stored here")
	b.ExpectHolders("", "a")
	b.Must("pin", b.Path("video"))
	a.ExpectHolders("", "a b")
	rig.Equal(t, "what where says beside the names", strings.Contains(a.Run("where", a.Dir).Err, "last answer"), false)

	before := time.Now()
	a.Sync()
	a.Must("offline")
	where := rig.JSON[struct {
		Holders     []string
		LastAnswers []struct {
			Name string
			Time time.Time
		} `json:"last_answers"`
	}](a, "where", a.Path("f"))
	if len(where.Holders) != 2 || len(where.LastAnswers) != 1 || where.LastAnswers[0].Time.Before(before) {
		t.Errorf("offline, where gives %+v", where)
	}
	expectOutput(t, a.Must("policy", "check", a.Dir), "b is out of reach, and counts by its last answer")
	expectOutput(t, a.Must("status"), "nothing, by the last answer of b (")
}

// Going offline waits for the calls that are under way, and a strict folder's never stop.
func TestGoingOfflineAmidStrictCalls(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	a.Sh("mkdir s; ficus strict on s --voters a,b")
	for _, n := range []*rig.Node{a, b} {
		n.Launch("sh", "-c", "while :; do echo x | dd of=s/$FICUS_NAME conv=fsync; done 2>/dev/null")
	}
	a.Sh("for i in $(seq 15); do ficus sync; ficus offline; ficus online; done")
}
