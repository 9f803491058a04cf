package reconcile_test

import (
	"sync/atomic"
	"testing"
	"time"

	"ficus/api"
	"ficus/physical"
	"ficus/reconcile"
)

func TestASaveThatArrivesByHalvesSwapsNothing(t *testing.T) {
	a := newDiskNode(t, 1, api.Member{ID: 1, Name: "a"}, api.Member{ID: 2, Name: "b"})
	b := newDiskNode(t, 2)
	var seconds atomic.Int64
	check(t, a.store.Close())
	a.store = must(physical.Open(a.dir, physical.Options{Now: func() time.Time { return time.Unix(1e9+seconds.Load(), 0) }}))
	a.Replica = a.store.Replicas()[0]
	a.replicator = must(reconcile.New(a.Replica, reconcile.Options{}))
	at := func(name string) api.Place { return api.Place{Parent: api.Root, Name: name} }
	expect := func(name, want string) {
		t.Helper()
		if got := string(a.read(at(name))); got != want {
			t.Fatalf("a shows %q in %s, not %q", got, name, want)
		}
	}
	a.put(at("plain"), []byte("old"))
	b.pull(a)
	a.put(at("clash"), []byte("a"))
	b.put(at("clash"), []byte("b"))
	b.pull(a)
	a.pull(b)

	for _, save := range []struct{ name, backup, before, after string }{{"clash", "clash.bak", "a", "a"}, {"plain", "plain~", "old", "saved"}} {
		check(t, b.Rename(at(save.name), at(save.backup), api.RenameReplace))
		a.pull(b)
		expect(save.name, save.before)
		b.put(at(save.name), []byte("saved"))
		a.pull(b)
		expect(save.name, save.before)
		check(t, b.Unlink(at(save.backup)))
		a.pull(b)
		expect(save.name, save.after)
	}

	// A rename that is no save is only late.
	check(t, b.Rename(at("plain"), at("plain~"), api.RenameReplace))
	a.pull(b)
	seconds.Add(2)
	check(t, a.Publish())
	expect("plain~", "saved")
}
