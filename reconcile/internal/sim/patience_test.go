package sim

import (
	"context"
	"errors"
	"testing"
	"time"

	"ficus/api"
	"ficus/reconcile"
)

// stalling is a peer whose large files do not come until it is opened.
type stalling struct {
	api.Peer
	open chan struct{}
}

func (p stalling) Fetch(ctx context.Context, blobs []api.BlobID, receive func(api.BlobID, []byte) error) error {
	if blobs[0].Level > 0 {
		select {
		case <-p.open:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return p.Peer.Fetch(ctx, blobs, receive)
}

// This is the one test here with a second thread, and a real timer.
func TestSmallChangesPassALargeTransfer(t *testing.T) {
	c := newCluster(2, 0, 0)
	a, b := c.replicas[0], c.replicas[1]
	b.replicator = must(reconcile.New(b.Replica, reconcile.Options{Now: c.clock, Patience: time.Millisecond}))
	large := api.Place{Parent: must(a.Create(top("d"), api.Spec{Kind: api.KindDir})).ID, Name: "large"}
	a.write(large, string(bytesOf("big")))
	peer, done := stalling{a.replicator, make(chan struct{})}, make(chan error, 1)
	go func() {
		_, err := b.replicator.PullFrom(t.Context(), api.Member{ID: a.Self()}, peer, nil)
		done <- err
	}()
	for _, name := range []string{"first", "second"} {
		a.write(top(name), name)
		for _, err := b.Lookup(top(name)); err != nil; _, err = b.Lookup(top(name)) {
			select {
			case err := <-done:
				t.Fatalf("the pull ended before its large file came: %v", err)
			case <-time.After(time.Millisecond):
			}
		}
	}
	if _, err := b.Lookup(large); !errors.Is(err, api.ErrNotFound) {
		t.Errorf("the large file is shown without its bytes: %v", err)
	}
	close(peer.open)
	if check(<-done); b.read(large) != string(bytesOf("big")) {
		t.Error("the large file has other bytes")
	}
}
