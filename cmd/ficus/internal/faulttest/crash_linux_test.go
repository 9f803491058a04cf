package faulttest

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"ficus/cmd/ficus/internal/rig"
)

func soakOr(soak, usual int) int {
	if os.Getenv("FICUS_SOAK") != "" {
		return soak
	}
	return usual
}

// crashes is a pair of nodes, of which the victim keeps dying.
type crashes struct {
	t            *testing.T
	victim, peer *rig.Node
	crash        func()
	// keepsClosed says that a file closed a second before the crash must survive it.
	keepsClosed bool
}

func newCrashes(t *testing.T, victim *rig.Node, crash func()) *crashes {
	rig.NeedTools(t, "sqlite3")
	peer := rig.Volume(t, "peer")[0]
	victim.Start()
	victim.Join(peer)
	return &crashes{t: t, victim: victim, peer: peer, crash: crash}
}

// runRounds shares the rounds among pairs, which spend much of their time waiting.
func runRounds(t *testing.T, rounds int, setUp func(*testing.T) *crashes) {
	const perPair = 50
	for first := 0; first < rounds; first += perPair {
		t.Run(fmt.Sprint("from round ", first), func(t *testing.T) {
			t.Parallel()
			c := setUp(t)
			for round := first; round < min(rounds, first+perPair); round++ {
				if c.round(round); round%10 == 9 {
					c.peer.Restart() // within the rig's limit on a daemon's life
				}
			}
		})
	}
}

// round crashes the victim while one of the two writes, both exchange, and both collect.
func (c *crashes) round(round int) {
	random := rand.New(rand.NewPCG(uint64(round), 0))
	writer := c.victim
	if round%3 == 2 {
		writer = c.peer
	}
	w := startWork(writer, fmt.Sprint("round-", round), []string{"delete", "wal"}[round%2])
	ctx, cancel := context.WithCancel(c.t.Context())
	var collecting sync.WaitGroup
	collecting.Go(func() { keepCollecting(ctx, c.victim) })
	collecting.Go(func() { keepCollecting(ctx, c.peer) })
	time.Sleep(time.Duration(50+random.IntN(2000)) * time.Millisecond)
	if failed := w.failed.Load(); failed != nil {
		c.t.Errorf("round %d: before the crash: %v", round, *failed)
	}
	var closedBefore time.Time
	if c.keepsClosed {
		closedBefore = time.Now().Add(-time.Second)
	}
	c.crash()
	cancel()
	w.end()
	collecting.Wait()

	// Without its peer, so that only its own disk can have kept the promises.
	c.peer.Must("offline")
	if round%4 == 1 {
		expectClean(c.victim)
	}
	c.victim.Start()
	w.verify(writer, closedBefore)
	expectClean(c.victim)
	c.peer.Must("online")
	c.converge()
	writer.Sh("rm -r " + w.dir)
}

func (c *crashes) converge() {
	c.t.Helper()
	c.victim.Sync()
	c.victim.SameTree(c.peer.Dir)
	c.victim.ExpectConflicts()
	expectClean(c.victim)
	expectClean(c.peer)
}

// bigMerge crashes the victim again and again while it takes in a snapshot that is
// too large for one transaction. Users must see all of it or none.
func (c *crashes) bigMerge(round, files int) (crashed int) {
	source := c.t.TempDir()
	for i := range files {
		path := filepath.Join(source, fmt.Sprint(i))
		rig.Check(c.t, os.WriteFile(path, fmt.Appendf(nil, "%d %d", round, i), 0o644))
		// The size of the records forces the steps, which is quicker than their number.
		rig.Check(c.t, unix.Setxattr(path, "user.padding", noise(path, 3900), 0))
	}
	c.victim.Must("offline")
	c.peer.Must("import", source, c.peer.Path("big"))
	c.victim.Must("online")
	redo := filepath.Join(c.victim.Home, "volumes", c.victim.Status().ID, "redo")
	shown := func() int {
		entries, _ := os.ReadDir(c.victim.Path("big")) // the folder comes with the rest
		if len(entries) != 0 && len(entries) != files {
			c.t.Fatalf("%d of %d files are shown", len(entries), files)
		}
		return len(entries)
	}
	// A redo file shows that a large group is being applied. Each life lasts for one more.
	for ; crashed < 4 && shown() == 0; crashed++ {
		for seen, was, looked := 0, false, time.Now(); seen <= crashed; time.Sleep(time.Millisecond) {
			is := exists(redo)
			if is && !was {
				seen++
			}
			if was = is; time.Since(looked) > time.Second {
				if looked = time.Now(); shown() > 0 {
					break
				}
			}
		}
		c.crash()
		c.victim.Start()
	}
	c.victim.Sync()
	rig.Equal(c.t, "the files shown", shown(), files)
	expectClean(c.victim)
	return crashed
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func (c *crashes) runBigMerges(rounds int) {
	crashed := 0
	for round := range rounds {
		crashed += c.bigMerge(round, 4500+round*2500)
		if round+1 < rounds {
			c.victim.SameTree(c.peer.Dir)
			c.peer.Sh("rm -r big")
			c.converge()
			c.peer.Restart()
		}
	}
	c.t.Logf("%d crashes, of which %d were between the steps of a merge", crashed, strings.Count(c.victim.Log(), "interrupted merge"))
}

func killable(t *testing.T) *crashes {
	victim := rig.NewNode(t, "victim")
	c := newCrashes(t, victim, victim.Kill)
	c.keepsClosed = true
	return c
}

func unpluggable(t *testing.T) *crashes {
	victim, disk := nodeOnDisk(t, "victim", 2000*mib)
	return newCrashes(t, victim, func() { disk.cutPower(victim) })
}

func TestCrashByKill(t *testing.T) {
	t.Parallel()
	runRounds(t, soakOr(300, 3), killable)
}

func TestCrashByPowerCut(t *testing.T) {
	t.Parallel()
	runRounds(t, soakOr(100, 3), unpluggable)
}

func TestCrashInABigMerge(t *testing.T) {
	t.Parallel()
	t.Run("power cuts", func(t *testing.T) { unpluggable(t).runBigMerges(soakOr(3, 1)) })
	if rounds := soakOr(3, 0); rounds > 0 {
		t.Run("kills", func(t *testing.T) { killable(t).runBigMerges(rounds) })
	}
}

func TestCrashKeepsWhatWasOnlyClosed(t *testing.T) {
	t.Parallel()
	// In memory, since the promise is for a disk that other tests do not stall.
	rig.NeedRoot(t)
	memory := t.TempDir()
	rig.Need(t, "tmpfs", unix.Mount("tmpfs", memory, "tmpfs", 0, "size=200m"))
	t.Cleanup(func() { rig.Check(t, unix.Unmount(memory, unix.MNT_DETACH)) })
	n := rig.NewNode(t, "a")
	n.Home = memory
	n.Start()
	n.Must("init", n.Dir)
	writeNoise(n, "closed", 300_000)
	time.Sleep(time.Second)
	n.Kill()
	n.Start()
	expectNoise(n, "closed", 300_000)
}

func TestCrashKeepsSQLitesLastCommit(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "sqlite3")
	n := rig.Volume(t, "a")[0]
	sqlite := n.Launch("sqlite3", "db")
	sqlite.Say("create table t(x); insert into t values(7); select 'done';")
	rig.Equal(t, "SQLite's answer", sqlite.Line(), "done")
	n.Kill()
	sqlite.Kill()
	n.Start()
	rig.Equal(t, "the row", n.Sh("sqlite3 db 'select x from t'"), "7")
}
