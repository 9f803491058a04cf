package daemon

import (
	"context"
	"errors"
	"time"

	"ficus/api"
	"ficus/reconcile"
	"ficus/volume"
)

// reconsiderEvery is how often a node looks whether what it refused would fit by now.
const reconsiderEvery = time.Hour

// watchPolicies has a volume's policies watch their holders. It sleeps while there are none.
func (d *daemon) watchPolicies(ctx context.Context, vol *Volume) {
	var described api.MemberID
	for reconsidered := time.Now(); ; {
		_, changed := vol.replica.Rules()
		var err error
		// A node that has just joined has no record to describe itself in.
		if self, recorded := volume.Lookup(vol.replica, vol.replica.Self()); recorded && described != self.ID {
			_, err = HomeWasCopied(d.Home, vol.replica)
			if err = errors.Join(err, d.publishProfile(vol)); err == nil {
				described = self.ID
			}
		}
		if time.Since(reconsidered) > reconsiderEvery {
			err, reconsidered = errors.Join(err, vol.replicator.Reconsider(ctx)), time.Now()
		}
		again, watchErr := vol.replicator.Watch(ctx, d.contacts(vol))
		if err = errors.Join(err, watchErr); err != nil && ctx.Err() == nil && !errors.Is(err, api.ErrNoSpace) {
			d.Logger.Warn("cannot tend the policies", "volume", vol.replica.Volume(), "error", err)
		}
		var due <-chan time.Time
		if again > 0 {
			due = time.After(again)
		}
		select {
		case <-ctx.Done():
			return
		case <-due:
		case <-changed:
		}
	}
}

func (d *daemon) contacts(vol *Volume) (contacts []reconcile.Contact) {
	for _, peer := range d.mesh.Peers(vol.replica.Volume()) {
		contact := reconcile.Contact{Member: peer.Member.ID, Answers: peer.Connected && peer.LastError == ""}
		if !peer.Connected {
			contact.Last = peer.LastContact
		}
		contacts = append(contacts, contact)
	}
	return contacts
}
