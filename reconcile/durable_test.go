package reconcile_test

import (
	"testing"
	"time"

	"ficus/api"
	"ficus/physical"
	"ficus/reconcile"
)

func TestWhatAPullBroughtOutlastsAPowerCut(t *testing.T) {
	from := newDiskNode(t, 1, api.Member{ID: 1, Name: "a"}, api.Member{ID: 2, Name: "b"})
	at := api.Place{Parent: api.Root, Name: "file"}
	to := &diskNode{t: t, Replica: must(physical.NewMemory(from.Volume(), 2, physical.Options{}))}
	to.replicator = must(reconcile.New(to.Replica, reconcile.Options{Patience: time.Minute}))
	to.pull(from)
	from.put(at, []byte("pulled"))
	to.pull(from)
	to.Replica = must(to.Restart())
	if got := string(to.read(at)); got != "pulled" {
		t.Errorf("the file has %q", got)
	}
}
