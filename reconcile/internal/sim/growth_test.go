package sim

import (
	"cmp"
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	"ficus/api"
	"ficus/reconcile/mesh/plan"
)

var manyFiles = flag.Int("files", 0, "how many files are made and removed during the long absence (default 1000)")

func fileCount() int { return cmp.Or(*manyFiles, scale(1000, 100_000)) }

func TestLongAbsence(t *testing.T) {
	c := newCluster(3, 0, 256)
	a, b, away := c.replicas[0], c.replicas[1], c.replicas[2]
	a.write(top("diary"), "day 000")
	c.stabilize()
	for i := range fileCount() {
		a.write(top(fmt.Sprint(i)), "x")
	}
	b.pull(a)
	for i := range fileCount() {
		check(a.Unlink(top(fmt.Sprint(i))))
	}
	for day := 5; day <= 365; day += 30 {
		c.now = c.now.Add(30 * 24 * time.Hour)
		away.write(top("diary"), fmt.Sprintf("day %03d", day))
		b.pull(a)
		a.pull(b)
		if collected := must(a.replicator.Collect()) + must(b.replicator.Collect()); collected > 0 {
			t.Fatalf("%d names were collected while a member was away", collected)
		}
	}
	if lag := a.replicator.Lags()[away.Self()]; !lag.Awaited || b.Status().Tombstones != int64(fileCount()) {
		t.Errorf("there are %d tombstones, and of the absent member it says %+v", b.Status().Tombstones, lag)
	}
	c.stabilize()
	for _, r := range c.replicas {
		// What is left is three members, the root and the diary.
		if s := r.Status(); s.Tombstones != 0 || s.Objects != 5 || r.read(top("diary")) != "day 365" {
			t.Errorf("%d tombstones and %d objects are left, and the diary says %q", s.Tombstones, s.Objects, r.read(top("diary")))
		}
	}
}

func TestLinkingAsALockKeepsTheRecordSmall(t *testing.T) {
	a := newCluster(2, 0, 0).replicas[0]
	id := a.write(top("f"), "x")
	for range 200 {
		must(a.Link(id, top("lock")))
		check(a.Unlink(top("lock")))
	}
	if left := a.Status().Tombstones; left == 0 || left > 32 {
		t.Errorf("%d tombstones wait for the other member", left)
	}
}

// BenchmarkRestarts has one node restart 1,000 times, and write one file each time.
func BenchmarkRestarts(b *testing.B) {
	for b.Loop() {
		c := newCluster(2, 0, 0)
		writer, peer := c.replicas[0], c.replicas[1]
		var id api.ObjectID
		for i := range 1000 {
			writer.restart()
			id = writer.write(top("f"), fmt.Sprint(i))
		}
		c.stabilize()
		snapshot := must(peer.Snapshot())
		record := encode(new(must(snapshot.Object(id))))
		snapshot.Close()
		exchange := func() int { return writer.pull(peer).bytes + peer.pull(writer).bytes }
		idle := exchange()
		writer.restart()
		peer.restart()
		first := exchange()
		b.ReportMetric(float64(len(record)), "record-B")
		b.ReportMetric(float64(idle), "idle-B")
		b.ReportMetric(float64(first), "first-idle-B")
		if len(record) >= 1<<10 || max(idle, first) >= 4<<10 {
			b.Errorf("the record has %d bytes, an idle exchange %d, and the first after a restart %d", len(record), idle, first)
		}
	}
}

// scheduled is a replica that exchanges as the daemon would if every update
// notification were lost.
type scheduled struct {
	*replica
	planner plan.Planner
	due     time.Time
}

// rounds counts the cost of exchanges, each of which is a pull both ways.
type rounds struct {
	all              []*scheduled
	exchanges, bytes int
}

func (r *rounds) pull(into, from *scheduled) {
	got := into.pull(from.replica)
	if r.bytes += got.bytes; got.outcome.Objects > 0 || got.outcome.Reports > 0 {
		into.planner.News()
		into.due = into.cluster.now.Add(plan.BusyInterval)
	}
}

// second lets a second pass.
func (r *rounds) second(c *cluster) {
	c.now = c.now.Add(time.Second)
	for _, s := range r.all {
		if s.due.After(c.now) || !s.replicator.Restless() {
			continue
		}
		var others []api.MemberID
		for _, member := range s.Members() {
			if member.ID != s.Self() {
				others = append(others, member.ID)
			}
		}
		id, _ := s.planner.Next(others)
		partner := r.all[slices.IndexFunc(r.all, func(other *scheduled) bool { return other.Self() == id })]
		s.due = c.now.Add(s.planner.Delay(true))
		r.pull(s, partner)
		r.pull(partner, s)
		r.exchanges++
	}
	for _, s := range r.all {
		must(s.replicator.Collect())
	}
}

// BenchmarkRemoval counts what it takes to spread one removal, and to collect it.
func BenchmarkRemoval(b *testing.B) {
	for _, size := range []int{8, 64, 256} {
		b.Run(fmt.Sprint("replicas=", size), func(b *testing.B) {
			for b.Loop() {
				removal(b, size)
			}
		})
	}
}

func removal(b *testing.B, size int) {
	c := newCluster(size, 0, 0)
	c.replicas[0].write(top("f"), "x")
	c.stabilize()
	r := &rounds{}
	for _, member := range c.replicas {
		r.all = append(r.all, &scheduled{replica: member, planner: plan.Planner{Self: member.Self()}})
	}
	check(c.replicas[1].Unlink(top("f")))
	// Those who have not heard are not restless, so each makes its periodic round.
	hub := slices.MinFunc(r.all, func(x, y *scheduled) int { return cmp.Compare(x.Self(), y.Self()) })
	r.second(c)
	for _, s := range r.all {
		if s != hub && !s.replicator.Restless() {
			r.pull(s, hub)
			r.pull(hub, s)
			r.exchanges++
		}
	}
	until := func(stage string, perReplica int, pending func(*scheduled) bool) {
		for slices.ContainsFunc(r.all, pending) && r.exchanges <= perReplica*size {
			r.second(c)
		}
		if r.exchanges > perReplica*size {
			b.Fatalf("%d exchanges were not enough to %s a removal", r.exchanges, stage)
		}
		b.ReportMetric(float64(r.exchanges), stage+"-exchanges")
		b.ReportMetric(float64(r.bytes), stage+"-B")
	}
	until("spread", 2, func(s *scheduled) bool { return s.Status().Tombstones == 0 })
	until("collect", 6, func(s *scheduled) bool { return s.Status().Tombstones > 0 })
}
