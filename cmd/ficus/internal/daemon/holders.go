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

// keepWatch has a volume's policies watch their holders. It sleeps while there are none.
func (d *daemon) keepWatch(ctx context.Context, s *share) {
	var described api.MemberID
	for reconsidered := time.Now(); ; {
		_, changed := s.replica.Rules()
		var err error
		// A node that has just joined has no record to describe itself in.
		if self, recorded := volume.Lookup(s.replica, s.replica.Self()); recorded && described != self.ID {
			_, err = homeWasCopied(d.Home, s.replica)
			if err = errors.Join(err, d.publishProfile(s)); err == nil {
				described = self.ID
			}
		}
		if time.Since(reconsidered) > reconsiderEvery {
			err, reconsidered = errors.Join(err, s.replicator.Reconsider(ctx)), time.Now()
		}
		again, watchErr := s.replicator.Watch(ctx, d.contacts(s))
		if err = errors.Join(err, watchErr); err != nil && ctx.Err() == nil && !errors.Is(err, api.ErrNoSpace) {
			d.Logger.Warn("cannot tend the policies", "volume", s.replica.Volume(), "error", err)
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

func (d *daemon) contacts(s *share) (contacts []reconcile.Contact) {
	for _, peer := range d.mesh.Peers(s.replica.Volume()) {
		contact := reconcile.Contact{Member: peer.Member.ID, Answers: peer.Connected && peer.LastError == ""}
		if !peer.Connected {
			contact.Last = peer.LastContact
		}
		contacts = append(contacts, contact)
	}
	return contacts
}
