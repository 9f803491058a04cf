package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"ficus/api"
	"ficus/physical"
	"ficus/reconcile"
	"ficus/reconcile/mesh/plan"
	"ficus/volume/policy"
)

// policyStep takes "policy PATTERN COPIES WITHIN", "unpolicy PATTERN", "local on|off", "quota BYTES",
// "deliver NODE" and "watch NODES". The last lets an hour pass in which only those answer.
func (n *node) policyStep(verb string, args []string) bool {
	if !slices.Contains([]string{"policy", "unpolicy", "local", "quota", "deliver", "watch"}, verb) {
		return false
	}
	n.leaveMerge()
	n.flush()
	ctx, w := context.Background(), n.world
	switch p := (policy.Policy{Folder: api.Root, Name: args[0], LostAfter: time.Minute}); {
	case verb == "deliver":
		n.rush(w.node(args[0]))
	case !n.writable():
	case verb == "policy":
		p.Copies, p.Within = []policy.Copies{{Class: policy.DefaultClass, Count: must(strconv.Atoi(args[1]))}}, must(time.ParseDuration(args[2]))
		check(n.replicator.SetPolicy(ctx, p))
	case verb == "local":
		n.setLocalRule(args[0] == "on")
	case verb == "unpolicy":
		check(n.replicator.RemovePolicy(p.ID()))
	case verb == "quota":
		check(n.SetProfile(func(p *api.Profile) { p.Quota, p.Limited = int64(must(strconv.Atoi(args[0]))), true }))
		check(n.replicator.RetryRefused(ctx))
	default:
		var contacts []reconcile.Contact
		for _, m := range n.Members() {
			if m.ID != n.Self() {
				contacts = append(contacts, reconcile.Contact{Member: m.ID, Answers: strings.Contains(args[0], m.Name)})
			}
		}
		for range 3 {
			must(n.replicator.ReplaceLostHolders(ctx, contacts))
			w.now = w.now.Add(40 * time.Second)
		}
	}
	n.review()
	n.sync()
	return true
}

// rush fetches what policies have left for later, as `ficus sync` does after a pull.
func (n *node) rush(from *node) (news bool) {
	if from == nil || from == n || n.pulling != nil || len(n.Status().FetchRules) == 0 || n.refuses(from) || from.refuses(n) {
		return false
	}
	from.leaveMerge()
	before := n.Status()
	outcome := must(n.replicator.Rush(context.Background(), &link{to: from.replicator}, func(api.Progress) {}))
	n.review()
	n.sync()
	return outcome.Bytes > 0 || len(before.Missing) != len(n.Status().Missing) || !before.Knowledge.Equal(n.Status().Knowledge)
}

// assigned lists the files that the node's policies keep on it.
func (n *node) assigned() (paths []string) {
	if n.Placement() != nil {
		check(n.Survey(context.Background(), api.Root, func(file *physical.Placed) {
			if file.Rule.Keep && file.Stored {
				paths = append(paths, file.Path)
			}
		}))
	}
	return paths
}

func (g *generator) policyStep(n *node, verb string) {
	pattern := pick(g, "*", "*", pick(g, g.names...), "/"+pick(g, g.names...)+"/")
	switch verb {
	case "policy":
		g.say(n, verb, pattern, pick(g, "1", "2", "3"), pick(g, "0s", "0s", "1h"))
	case "unpolicy":
		g.say(n, verb, pattern)
	case "quota":
		g.say(n, verb, pick(g, "0", "10", "100000000"))
	case "deliver":
		if from := pick(g, g.world.nodes...); !g.blocked[[2]*node{n, from}] {
			g.say(n, verb, from.name)
		}
	case "watch":
		heard := "-"
		for _, other := range g.world.nodes {
			if !g.blocked[[2]*node{n, other}] && g.IntN(3) > 0 {
				heard += other.name
			}
		}
		g.say(n, verb, heard)
	}
}

// BenchmarkLostNode counts what it takes to replace one lost holder of 50 policies
// with three copies each, until every new copy is made.
func BenchmarkLostNode(b *testing.B) {
	for _, size := range []int{20, 200} {
		b.Run(fmt.Sprint("nodes=", size), func(b *testing.B) {
			for b.Loop() {
				lostNode(b, size)
			}
		})
	}
}

func lostNode(b *testing.B, size int) {
	ctx, c := context.Background(), newCluster(size, 0, 0)
	writer := c.replicas[0]
	for _, r := range c.replicas[1:] {
		check(errors.Join(r.BecomeOnDemand(), r.SetProfile(func(p *api.Profile) { p.Class = "server" })))
	}
	c.stabilize()
	for i := range 50 {
		writer.write(top(fmt.Sprint("f", i)), strings.Repeat(fmt.Sprint(i), 500))
		check(writer.replicator.SetPolicy(ctx, policy.Policy{Folder: api.Root, Name: fmt.Sprint("f", i), Copies: []policy.Copies{{Class: "server", Count: 3}}, LostAfter: time.Minute}))
	}
	c.stabilize()
	deliver := func(r *replica) int {
		l := &link{to: writer.replicator}
		must(r.replicator.FetchDue(ctx, l.Fetch))
		return l.blobs
	}
	for _, r := range c.replicas {
		deliver(r)
	}
	c.stabilize()
	lost := writer.replicator.Plan().Entries[0].Holders[0]
	held := func(r *replica) (n int) {
		for _, e := range r.replicator.Plan().Entries {
			if slices.Contains(e.Holders, lost) {
				n++
			}
		}
		return n
	}
	r, policies, writes, fetches := &rounds{}, held(writer), 0, 0
	var contacts []reconcile.Contact
	for _, member := range c.replicas {
		if contacts = append(contacts, reconcile.Contact{Member: member.Self(), Answers: member.Self() != lost}); member.Self() != lost {
			r.all = append(r.all, &scheduled{replica: member, planner: plan.Planner{Self: member.Self()}})
		}
	}
	hub := r.all[0]
	for _, s := range slices.Repeat(r.all, 3) {
		if s == hub {
			c.now = c.now.Add(40 * time.Second)
		}
		before := s.Status().Knowledge
		must(s.replicator.ReplaceLostHolders(ctx, contacts))
		if !before.Equal(s.Status().Knowledge) && s != hub {
			r.pull(hub, s)
			writes, r.exchanges = writes+1, r.exchanges+1
		}
	}
	// The record reaches every member, as any other change does.
	for _, s := range r.all[1:] {
		r.pull(s, hub)
		r.exchanges, fetches = r.exchanges+1, fetches+deliver(s.replica)
		if held(s.replica)+len(s.Status().Missing) > 0 {
			b.Fatal("a member still counts on the lost node, or lacks a copy")
		}
	}
	if fetches != policies {
		b.Fatalf("%d copies were lost, and %d made", policies, fetches)
	}
	b.ReportMetric(float64(policies), "copies")
	b.ReportMetric(float64(writes), "leaders")
	b.ReportMetric(float64(r.exchanges), "pulls")
	b.ReportMetric(float64(r.bytes), "pull-B")
}
