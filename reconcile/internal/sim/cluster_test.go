package sim

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"ficus/api"
	"ficus/physical"
	"ficus/reconcile"
	"ficus/volume/policy"
)

// cluster is a volume without a judge, for what is too large or too broken for one.
type cluster struct {
	now      time.Time
	replicas []*replica
}

type replica struct {
	*physical.Replica
	cluster    *cluster
	replicator *reconcile.Replicator
}

// newCluster returns members that are level. The last ones are read-only.
func newCluster(writers, readers, batch int) *cluster {
	c := &cluster{now: time.Unix(1_800_000_000, 0)}
	random := rand.NewChaCha8([32]byte{})
	for i := range writers + readers {
		member := api.Member{ID: api.MemberID(random.Uint64()), Name: fmt.Sprint("n", i), ReadOnly: i >= writers, Admission: []byte{1}}
		r := &replica{cluster: c}
		r.start(must(physical.NewMemory(api.VolumeID{1}, member.ID, physical.Options{Now: c.clock, Rand: random, Batch: batch, Placer: policy.Place})))
		c.replicas = append(c.replicas, r)
		check(c.replicas[0].PutMember(member))
	}
	c.stabilize()
	return c
}

func (c *cluster) clock() time.Time { return c.now }

// stabilize takes the members through both phases, and has them collect.
func (c *cluster) stabilize() {
	hub := c.replicas[0]
	for range 3 {
		for _, r := range c.replicas[1:] {
			hub.pull(r)
		}
		for _, r := range c.replicas[1:] {
			r.pull(hub)
		}
	}
	for _, r := range c.replicas {
		must(r.replicator.Collect())
	}
}

func (r *replica) start(disk *physical.Replica) {
	r.Replica, r.replicator = disk, must(reconcile.New(disk, reconcile.Options{Now: r.cluster.clock}))
}

func (r *replica) restart() {
	check(r.Sync())
	r.start(must(r.Restart()))
}

func (r *replica) pullThrough(from *replica, peer api.Peer) (api.Outcome, error) {
	return r.replicator.PullFrom(context.Background(), api.Member{ID: from.Self()}, peer, nil)
}

func (r *replica) pull(from *replica) traffic {
	l := &link{to: from.replicator}
	l.outcome = must(r.pullThrough(from, l))
	return l.traffic
}

func top(name string) api.Place { return api.Place{Parent: api.Root, Name: name} }

// write makes a file, or writes over the start of one.
func (r *replica) write(at api.Place, text string) api.ObjectID {
	stat, err := r.Lookup(at)
	if err != nil {
		stat = must(r.Create(at, api.Spec{Kind: api.KindFile, Mode: 0o644}))
	}
	file := must(r.Open(stat.ID, stat.Generation, api.ReadWrite))
	must(file.WriteAt([]byte(text), 0))
	check(file.Close())
	return stat.ID
}

func (r *replica) read(at api.Place) string {
	return r.text(must(r.Versions(at))[0].Content.Data)
}

func (r *replica) text(data api.Ref) string {
	content, text := r.Content(data), make([]byte, data.Size)
	defer content.Close()
	must(content.ReadAt(text, 0))
	return string(text)
}

func encode(object *api.Object) []byte { return object.Encode(nil) }
