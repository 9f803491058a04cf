package nettest

import (
	"slices"
	"strings"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

func TestAPartitionHeals(t *testing.T) {
	t.Parallel()
	a, b, c := trio(t)
	a.Sh("echo base | tee both > removed")
	a.Sync()
	a.filter("drop")
	b.filter(from(a) + "drop")
	c.filter(from(a) + "drop")
	expectSpread("on one side", b, c)
	for _, h := range []*host{a, b, c} {
		h.Write(h.Name, "apart")
	}
	a.Sh("echo a > both; rm removed")
	c.Sh("echo c > both")
	a.Refuses(3, "b: ", "sync")
	a.awaitLink(b, false)
	c.awaitLink(a, false)
	b.Expect("removed", "base\n")

	for _, h := range []*host{a, b, c} {
		h.filter()
	}
	awaitSpread("apart", a, b, c)
	for _, h := range []*host{a, b, c} {
		h.ExpectConflicts("both update/update")
	}
	rig.AwaitCollection(a.Node, b.Node, c.Node)
	rig.Equal(t, "b's files", b.Sh("ls | xargs"), "a b both c")
}

func TestTwoThatReachOnlyAThird(t *testing.T) {
	t.Parallel()
	// a and c never meet, and no datagram arrives anywhere.
	a, b, c := trio(t, noDatagrams, "ip saddr 192.0.2.1 ip daddr 192.0.2.3 drop", "ip saddr 192.0.2.3 ip daddr 192.0.2.1 drop")
	expectSpread("relayed", a, b, c)
	a.Sh("rm c")
	rig.Eventually(t, "c's file has gone", func() bool { return !c.Has("c", "relayed") })
	rig.AwaitCollection(a.Node, b.Node, c.Node)
	rig.Equal(t, "whether a has never met c", a.Peer(c.Node).LastContact.IsZero(), true)
	rig.Equal(t, "whether datagrams were dropped", b.packets(0) > 0, true)
}

func TestANodeThatCanOnlyDialOut(t *testing.T) {
	t.Parallel()
	a, b, c := trio(t, noDatagrams, "ip daddr 192.0.2.3 tcp dport 7654 counter drop")
	c.Must("offline")
	rig.Eventually(t, "the others dial c in vain", func() bool { return c.packets(1) > 0 })
	c.Must("online")
	expectSpread("unasked", a, b, c)
	for _, pair := range [][2]*host{{a, c}, {c, a}} {
		text := "sync on " + pair[0].Name
		a.Write("a", text)
		c.Write("c", text)
		pair[0].Must("sync", "--with", pair[1].Name)
		a.Expect("c", text)
		c.Expect("a", text)
	}
}

func TestAChangedAddressIsFoundWithoutDatagrams(t *testing.T) {
	t.Parallel()
	a, b, c := trio(t, noDatagrams)
	c.Stop()
	a.move("192.0.2.101")
	expectSpread("moved", a, b)

	// c learns the address from b, and only c can dial.
	c.filter(noDatagrams, "tcp dport 7654 drop")
	c.Start()
	c.awaitLink(a, true)
	rig.Equal(t, "whether c has the address", slices.Contains(c.Peer(a.Node).Addresses, a.ip+":7654"), true)
	b.Stop()
	expectSpread("found", a, c)
}

func TestOneDatagramAloneTriggersAPull(t *testing.T) {
	t.Parallel()
	hosts := lan(t, nil, "a", "b")
	a, b := hosts[0], hosts[1]
	// a cannot connect to b, and b does not know where a has gone.
	const moved, dials = "192.0.2.101", "tcp dport 7654 counter drop"
	b.filter("ip saddr "+moved+" "+noDatagrams, "ip saddr "+moved+" "+dials, "ip saddr "+moved+" drop")
	a.filter("ip daddr " + moved + " tcp dport 7654 counter")
	a.move(moved)
	a.Write("f", "news")
	b.awaitLink(a, false)
	before := b.packets(0)
	rig.Eventually(t, "both have tried for two more rounds", func() bool { return b.packets(0) >= before+2 && b.packets(1) > 0 })
	rig.Equal(t, "b's dials to the new address", a.packets(0), 0)
	rig.Equal(t, "whether b has the file", b.Has("f", "news"), false)

	b.filter(from(a)+"meta l4proto udp limit rate 1/hour burst 1 packets counter accept", from(a)+noDatagrams, dials)
	b.Await("f", "news")
	rig.Equal(t, "datagrams let through", b.packets(0), 1)
	rig.Equal(t, "where b found a", strings.Join(b.Peer(a.Node).Addresses, " "), moved+":7654")
}
