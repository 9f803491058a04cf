package sim

import (
	"context"
	"maps"
	"slices"
	"strings"

	"ficus/api"
	"ficus/api/pb"
	"ficus/reconcile/safety"
)

// This file has the steps that give bytes up, and what the judge asks of them.

const lastCopyDropped failureKind = "last copy dropped"

// safetyNetwork is a node's safety.Network. A step's options say who answers: with=NODES, or else
// all. With "send" they also pull when asked to, and with "old" they are of protocol 1's
// first release.
type safetyNetwork struct {
	*node
	options
}

// firstReleasePeer is a peer that knows neither the request to verify nor the handover.
type firstReleasePeer struct{ api.Peer }

func (p firstReleasePeer) Pull(ctx context.Context, request *pb.PullRequest, receive func(*pb.PullReply) error) error {
	request.Verify = nil
	return p.Peer.Pull(ctx, request, receive)
}

// reached lists the nodes that answer, one for each member.
func (q safetyNetwork) reached() (nodes []*node) {
	for _, other := range q.world.nodes {
		_, known := q.record(other.Self())
		if with := q.text("with"); other != q.node && known && (with == "" || strings.Contains(with, other.name)) && !q.refuses(other) && !other.refuses(q.node) &&
			!slices.ContainsFunc(nodes, func(n *node) bool { return n.Self() == other.Self() }) {
			nodes = append(nodes, other)
		}
	}
	return nodes
}

func (q safetyNetwork) find(member api.MemberID) *node {
	nodes := q.reached()
	if i := slices.IndexFunc(nodes, func(n *node) bool { return n.Self() == member }); i >= 0 {
		return nodes[i]
	}
	return nil
}

// old is off where clones muddle the reports that such a peer's records are known by.
func (q safetyNetwork) old() bool { return slices.Contains(q.options, "old") && !q.world.judge.rewound }

func (q safetyNetwork) Ask(ctx context.Context, member api.MemberID, use func(context.Context, api.Peer) error) error {
	other := q.find(member)
	if other == nil {
		return errCut
	}
	// Members are asked at once, and the simulator has one thread of control.
	q.world.asking.Lock()
	defer q.world.asking.Unlock()
	if other.sync(); q.old() {
		return use(ctx, firstReleasePeer{&link{to: other.replicator}})
	}
	return use(ctx, &link{to: other.replicator})
}

func (q safetyNetwork) Send(_ context.Context, member api.MemberID) error {
	if other := q.find(member); other != nil && slices.Contains(q.options, "send") && !q.old() {
		other.pull(q.node, nil)
		other.rush(q.node)
	}
	return nil
}

func (q safetyNetwork) assess(loss safety.Loss) *safety.Verdict {
	v := safety.Volume{Replica: q.Replica, Replicator: q.replicator, Network: q}
	for _, other := range q.reached() {
		if other.resume(); q.old() || slices.Contains(q.options, "send") {
			other.pull(q.node, nil)
			q.pull(other, nil)
		}
		v.Candidates = append(v.Candidates, other.Self())
	}
	if loss.Action != safety.Trim {
		q.do("seal", nil)
	}
	return must(safety.Assess(context.Background(), v, loss))
}

// copies lists the tokens that a user could read on a node, in its tree or in its history.
func (n *node) copies() map[string]bool {
	held := map[string]bool{}
	note := func(c api.Content) {
		if c.Data.Size > 0 && n.stores(c.Data) {
			held[n.world.tokenOf(c)] = true
		}
	}
	for _, e := range n.view.entries {
		for _, s := range e.siblings {
			note(s.Content)
		}
	}
	check(n.Events(0, func(event api.Event) bool {
		for _, c := range event.Gone.Contents {
			note(c)
		}
		return true
	}))
	return held
}

// judgeCopies demands that one of some nodes is a full replica with each token. One that holds
// changes back may have bytes that it does not show yet.
func (n *node) judgeCopies(tokens []string, others []*node, verb string) {
	others = slices.DeleteFunc(slices.Clone(others), func(other *node) bool { return other.OnDemand() })
	for _, token := range tokens {
		if !slices.ContainsFunc(others, func(other *node) bool {
			return other.copies()[token] || !other.showsAll() && other.stores(n.world.ref(token))
		}) {
			fail(lastCopyDropped, "%s could %s with %s, which no full node in reach has", n.name, verb, token)
		}
	}
}

// judgeRecordsOf demands that a full node with a file's bytes has also heard of all that was done to it.
func (n *node) judgeRecordsOf(s sibling, others []*node) {
	if !slices.ContainsFunc(others, func(other *node) bool {
		return !other.OnDemand() && other.stores(s.Data) && !n.heardAny(func(e *event) bool { return e.moves == s.object && !other.awareness.heard.has(e.index) })
	}) {
		fail(lastCopyDropped, "%s evicted %s, though no full node has heard where it went", n.name, s.token)
	}
}

// drop takes "evict PATH" and "trim".
func (n *node) drop(e *entry, verb string, o options) {
	q, loss := safetyNetwork{n, o}, safety.Loss{Action: safety.Evict, Object: e.ID}
	if verb == "trim" {
		loss = safety.Loss{Action: safety.Trim}
	}
	safe := q.assess(loss).Safe
	if n.world.safe != nil {
		safe = n.world.safe
	}
	n.review()
	siblings, copies, assigned := n.storedSiblings(), n.copies(), n.assigned()
	if verb == "evict" {
		must(n.Evict(context.Background(), e.ID, safe))
	} else {
		check(n.Trim(context.Background(), -2, safe)) // a store in memory has no size, and must still be over
	}
	maps.DeleteFunc(copies, func(token string, _ bool) bool { return n.stores(n.world.ref(token)) })
	n.judgeCopies(slices.Sorted(maps.Keys(copies)), q.reached(), verb)
	for _, s := range siblings {
		if copies[s.token] {
			n.judgeRecordsOf(s, q.reached())
		}
	}
	if len(n.assigned()) < len(assigned) {
		fail(lastCopyDropped, "%s evicted one of %q, which its policies keep on it", n.name, assigned)
	}
}

// leave erases a node if its verdict is clean. The judge excuses nothing that goes with it.
func (n *node) leave(o options) {
	w, q := n.world, safetyNetwork{n, o}
	if n == w.nodes[0] {
		return
	}
	n.resume()
	n.closeAll()
	resume := n.replicator.SuspendVerify()
	verdict := q.assess(safety.Loss{Action: safety.Leave})
	if resume(); !w.leaves && (verdict.Shared() || verdict.Local.Count+verdict.LocalEarlier.Count+n.Status().Locals > 0) {
		return
	}
	n.review()
	others := q.reached()
	n.judgeCopies(slices.Sorted(maps.Keys(n.copies())), others, "leave")
	for _, e := range n.view.entries {
		for _, s := range e.siblings {
			if s.Data.Size > 0 && n.stores(s.Data) {
				n.judgeRecordsOf(s, others)
			}
		}
	}
	if n.writable() && !w.retired[n.Self()] && !slices.ContainsFunc(others, func(other *node) bool { member, _ := n.record(other.Self()); return !member.ReadOnly }) {
		fail(lastCopyDropped, "%s could leave, and no node in reach may write", n.name)
	}
	for _, other := range w.nodes {
		if other.pulling != nil && other.pulling.from == n.Self() {
			other.resume()
		}
	}
	w.nodes = slices.DeleteFunc(w.nodes, func(other *node) bool { return other == n })
	w.left = append(w.left, n.name)
	// A copy of its home keeps the membership.
	if i := slices.IndexFunc(others, (*node).mayAdminister); i >= 0 && !slices.ContainsFunc(w.nodes, func(other *node) bool { return other.Self() == n.Self() }) {
		others[i].retire(n.Self())
	}
}

// loseDisk excuses the bytes that a node has and a successor, if any, does not.
func (n *node) loseDisk(successor *node) {
	for _, token := range n.world.tokens {
		if ref := n.world.ref(token); token != "empty" && n.stores(ref) && (successor == nil || !successor.stores(ref)) {
			n.world.judge.lost[token] = true
		}
	}
}

// excused reports whether a lost disk held a token: one that was rewound, or whose member was retired.
func (w *world) excused(token string) bool {
	return w.judge.lost[token] || slices.ContainsFunc(w.nodes, func(n *node) bool { return w.retired[n.Self()] && n.stores(w.ref(token)) })
}

// onClone reports whether one of two copies of a home has a token. The other's report may deny it.
func (w *world) onClone(token string) bool {
	return slices.ContainsFunc(w.nodes, func(n *node) bool { return w.judge.cloned[n.Self()] && n.stores(w.ref(token)) })
}

func (g *generator) safetyStep(n *node, words ...string) {
	with := "with=-"
	for _, other := range g.world.nodes {
		if !g.blocked[[2]*node{n, other}] && g.IntN(5) > 0 {
			with += other.name
		}
	}
	if words = append(words, with); g.IntN(2) == 0 {
		words = append(words, pick(g, "send", "send", "send", "old"))
	}
	g.say(n, words...)
}
