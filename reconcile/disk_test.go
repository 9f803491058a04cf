package reconcile_test

import (
	"bytes"
	"io"
	"math/rand/v2"
	"testing"
	"time"

	"ficus/api"
	"ficus/physical"
	"ficus/reconcile"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// diskNode is a replica in a real store.
type diskNode struct {
	*physical.Replica
	t          *testing.T
	dir        string
	store      *physical.Store
	replicator *reconcile.Replicator
}

func newDiskNode(t *testing.T, self api.MemberID, members ...api.Member) *diskNode {
	n := &diskNode{t: t, dir: t.TempDir()}
	n.store = must(physical.Open(n.dir, physical.Options{}))
	must(n.store.Create(api.VolumeID{1}, self, func(r *physical.Replica) error {
		for _, member := range members {
			check(t, r.PutMember(member))
		}
		return nil
	}))
	n.restart()
	t.Cleanup(func() { check(t, n.store.Close()) })
	return n
}

func (n *diskNode) restart() {
	check(n.t, n.store.Close())
	n.store = must(physical.Open(n.dir, physical.Options{}))
	n.Replica = n.store.Replicas()[0]
	n.replicator = must(reconcile.New(n.Replica, reconcile.Options{Patience: time.Minute}))
}

func (n *diskNode) pull(from *diskNode) api.Outcome {
	return must(n.replicator.PullFrom(n.t.Context(), api.Member{ID: from.Self()}, from.replicator, nil))
}

func (n *diskNode) put(at api.Place, data []byte) {
	file, _, err := n.CreateFile(at, api.Spec{Mode: 0o644})
	check(n.t, err)
	must(file.WriteAt(data, 0))
	check(n.t, file.Close())
}

func (n *diskNode) read(at api.Place) []byte {
	stat := must(n.Lookup(at))
	file := must(n.Open(stat.ID, stat.Generation, api.ReadOnly))
	defer func() { check(n.t, file.Close()) }()
	return must(io.ReadAll(io.NewSectionReader(file, 0, stat.Size)))
}

func TestTwoStoresExchangeAndCollect(t *testing.T) {
	a := newDiskNode(t, 1, api.Member{ID: 1, Name: "a"}, api.Member{ID: 2, Name: "b"})
	b := newDiskNode(t, 2)
	top := api.Place{Parent: api.Root, Name: "d"}
	dir := must(a.Create(top, api.Spec{Kind: api.KindDir, Mode: 0o755})).ID
	small, large, moved := api.Place{Parent: dir, Name: "small"}, api.Place{Parent: dir, Name: "large"}, api.Place{Parent: api.Root, Name: "moved"}
	data := make([]byte, 1<<20)
	must(rand.NewChaCha8([32]byte{}).Read(data))
	a.put(small, []byte("hello"))
	a.put(large, data)

	b.pull(a)
	b.restart()
	if got := b.read(small); string(got) != "hello" || !bytes.Equal(b.read(large), data) {
		t.Fatalf("b reads %q, or other bytes in the large file", got)
	}
	check(t, b.Rename(large, moved, api.RenameReplace))
	check(t, b.Unlink(small))
	check(t, b.Rmdir(top))
	if outcome := a.pull(b); outcome.Bytes != 0 || outcome.Total {
		t.Errorf("a rename and two removals took %+v", outcome)
	}
	if entries := must(a.ReadDir(api.Root, "", 10)); len(entries) != 1 || !bytes.Equal(a.read(moved), data) {
		t.Fatalf("a shows %+v", entries)
	}
	for range 2 {
		b.pull(a)
		a.pull(b)
	}
	for _, n := range []*diskNode{a, b} {
		if collected := must(n.replicator.Collect()); collected != 2 || n.Status().Tombstones != 0 {
			t.Errorf("collected %d names, and left %d", collected, n.Status().Tombstones)
		}
	}
}
