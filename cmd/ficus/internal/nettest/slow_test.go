package nettest

import (
	"fmt"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

func (h *host) awaitBytes(counter, least int) {
	h.t.Helper()
	rig.Eventually(h.t, fmt.Sprintf("%s has received %d bytes", h.Name, least), func() bool {
		_, bytes := h.counter(counter)
		return bytes >= least
	})
}

func TestAPeerThatHangsOrTricklesStallsNobody(t *testing.T) {
	t.Parallel()
	a, b, c := trio(t)
	// At this rate the file would take three minutes to reach a from c.
	b.Must("offline")
	c.throttle(a, "160kbit")
	a.filter(from(c) + "counter")
	sum := c.Sh("mkdir d; head -c 4M /dev/urandom | tee d/big | sha256sum")
	a.awaitBytes(0, 30_000)
	b.Must("online")
	expectSpread("beside a trickle", a, b)
	rig.Eventually(t, "a has the file from b", func() bool { return a.Try("sha256sum < d/big").Out == sum+"\n" })

	// It hangs in the middle of that transfer, and its kernel keeps the links alive.
	c.Pause()
	expectSpread("beside a hung peer", a, b)
	a.Write("a", "synced")
	a.Sync()
	b.Expect("a", "synced")
	b.Refuses(3, "c: ", "sync", "--with", "c")
	c.unthrottle()
	c.Resume()
	expectSpread("awake", a, b, c)
}

func TestAHugeFileDoesNotStarveSmallOnes(t *testing.T) {
	t.Parallel()
	hosts := lan(t, nil, "a", "b")
	a, b := hosts[0], hosts[1]
	a.Sh("mkdir film notes; echo old > film/huge")
	a.Sync()
	// At this rate the file takes a minute.
	a.throttle(b, "2mbit")
	// Offline, since a slow writer's first megabytes would travel as a version of their own.
	a.Sh("ficus offline; head -c 16M /dev/urandom > film/huge; echo rendered > film/done; ficus online")
	for i := range 2 {
		a.Write("notes/f", fmt.Sprint(i))
		t.Logf("a small change took %v", b.Await("notes/f", fmt.Sprint(i)))
		rig.Equal(t, "the huge file's folder", b.Sh("grep -r . film"), "film/huge:old")
	}
	rig.Equal(t, "files awaited", b.Status().Missing, 1)
	rig.Equal(t, "whether a counts it as unsent", a.Status().Unsent > 0, true)
	a.unthrottle()
	a.Sync()
	a.SameTree(b.Dir)
}

func TestACutExchangeResumesAndShowsNoHalfCommit(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "git")
	hosts := lan(t, nil, "a", "b")
	a, b := hosts[0], hosts[1]
	base := a.Sh("git init -qb main; git config core.compression 0; git commit -qm base --allow-empty; git rev-parse HEAD")
	a.Sync()
	b.Must("offline")
	// The file is stored once in the folder, and once more, cut otherwise, by git.
	head := a.Sh("head -c 8M /dev/urandom > big; echo small > small; git add .; git commit -qm big; git rev-parse HEAD")
	total, received := int(a.Status().Stored), 0

	for _, cut := range []func(){func() { b.Must("offline") }, func() { b.Restart() }} {
		b.filter("counter", fmt.Sprintf("quota over %d bytes drop", total*2/5))
		b.Must("online")
		b.awaitBytes(0, total*2/5)
		cut()
		received += total * 2 / 5
		b.Sh("git fsck --strict")
		rig.Equal(t, "b's branch", b.Sh("git rev-parse main"), base)
	}
	b.filter("counter")
	b.Sync()
	_, last := b.counter(0)
	rig.Equal(t, "b's branch", b.Sh("git fsck --strict; git rev-parse main"), head)
	// Each cut wastes at most the message that it falls in.
	if t.Logf("%d bytes took %d, the last %d of them after two cuts", total, received+last, last); received+last > total+3<<20 {
		t.Error("bytes were sent again")
	}
}
