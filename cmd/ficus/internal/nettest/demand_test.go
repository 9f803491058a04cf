package nettest

import (
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

// rejoinOnDemand swaps a host's replica for an on-demand one.
func (h *host) rejoinOnDemand(inviter *host) {
	h.t.Helper()
	h.Must("leave", h.Dir)
	h.JoinOnDemand(inviter.Node)
}

func TestContentComesThroughAnOnDemandNode(t *testing.T) {
	t.Parallel()
	a, b, c := trio(t)
	b.rejoinOnDemand(a)
	b.Sync()
	a.filter(from(c) + "reject")
	c.filter(from(a) + "reject")
	c.Restart()
	a.Sh("head -c 2M /dev/urandom > big; echo last > note")
	c.Await("note", "last\n")
	c.Sh("cmp big " + a.Path("big"))

	// Now the reader has no way to a holder but through the other on-demand node.
	c.Must("leave", c.Dir, "--force")
	c.JoinOnDemand(b.Node)
	c.Sh("cmp big " + a.Path("big"))
	c.Must("pin", c.Path("note"))
	b.ExpectHolders("big", "a")
	b.ExpectHolders("note", "a c")
}

func TestReadsGoToTheNearestHolder(t *testing.T) {
	t.Parallel()
	a, b, c := trio(t)
	a.Sh("head -c 2M /dev/urandom > big; ficus sync")
	c.rejoinOnDemand(a) // its oldest link is the slow one
	c.Sync()
	// The first read measures both, and one is slow to answer.
	a.Pause()
	c.Sh("head -c 1 big > /dev/null; sleep 0.2")
	a.Resume()
	c.Sync()
	c.filter(from(a)+"counter", from(b)+"counter")
	c.Sh("cmp big " + b.Path("big"))
	_, far := c.counter(0)
	_, near := c.counter(1)
	rig.Equal(t, "all came from the near one", far < 30_000 && near > 1<<20, true)
}
