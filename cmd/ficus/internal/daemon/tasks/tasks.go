// Package tasks does a volume's periodic work: it applies conflict resolvers, keeps an on-demand
// replica within its quota, and watches the holders that policies have chosen.
package tasks

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"ficus/api"
	"ficus/cmd/ficus/internal/daemon/nodeconfig"
	"ficus/cmd/ficus/internal/daemon/proof"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/reconcile"
	"ficus/reconcile/safety"
	"ficus/volume"
)

const (
	trimInterval = 5 * time.Second
	// trimPauseFactor keeps trimming to a small part of the time: a pause is this much longer than the run.
	trimPauseFactor = 20
	// retryRefusedInterval is how often a node checks whether a policy that it refused would fit now.
	retryRefusedInterval = time.Hour
)

// Tasks is the volumes.Tasks of one volume.
type Tasks struct {
	vol      *volumes.Volume
	mesh     proof.Mesh
	settings *nodeconfig.Settings
	log      *slog.Logger

	trimMu sync.Mutex

	resolveMu sync.Mutex           // guards the two maps
	tried     map[string]time.Time // when a resolver last failed, by the conflict's version ids
	known     map[api.Place]bool   // the conflicts that the user has been told of
}

func New(vol *volumes.Volume, mesh proof.Mesh, settings *nodeconfig.Settings, log *slog.Logger) *Tasks {
	return &Tasks{vol: vol, mesh: mesh, settings: settings, log: log}
}

// Run does the work until ctx ends.
func (t *Tasks) Run(ctx context.Context) {
	var loops sync.WaitGroup
	loops.Go(func() { t.watchConflicts(ctx) })
	loops.Go(func() { t.enforceQuota(ctx) })
	t.watchPolicies(ctx)
	loops.Wait()
}

// Trim brings an on-demand replica within its share of the quota. Cached content goes first,
// and files go only if a connected full replica proves that it has them.
func (t *Tasks) Trim(ctx context.Context) error {
	t.trimMu.Lock()
	defer t.trimMu.Unlock()
	quota, err := t.settings.QuotaShare()
	if err != nil || !t.vol.Replica.OnDemand() {
		return err
	}
	if err := t.vol.Replica.Trim(ctx, quota, nil); err != nil || !t.vol.Replica.OverQuota() {
		return err
	}
	q := proof.AskConnected(t.mesh, t.vol)
	if len(q.Candidates) == 0 {
		return nil
	}
	verdict, err := q.Assess(ctx, safety.Loss{Action: safety.Trim})
	if err != nil || len(verdict.FullReplicas) == 0 {
		return err
	}
	return t.vol.Replica.Trim(ctx, quota, verdict.Safe)
}

func (t *Tasks) enforceQuota(ctx context.Context) {
	for pause := trimInterval; t.vol.Replica.OnDemand(); {
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
		began := time.Now()
		if err := t.Trim(ctx); err != nil && ctx.Err() == nil {
			t.log.Warn("cannot keep to the quota", "volume", t.vol.Replica.Volume(), "error", err)
		}
		pause = max(trimInterval, trimPauseFactor*time.Since(began))
	}
}

// watchPolicies publishes this node's profile, and replaces the holders that have gone silent.
// It sleeps while the volume has no policies.
func (t *Tasks) watchPolicies(ctx context.Context) {
	var described api.MemberID
	for retried := time.Now(); ; {
		_, changed := t.vol.Replica.Rules()
		var err error
		// A node that has just joined does not have its member record yet.
		if self, recorded := volume.Lookup(t.vol.Replica, t.vol.Replica.Self()); recorded && described != self.ID {
			_, err = nodeconfig.HomeWasCopied(t.settings.Volumes.Home, t.vol.Replica)
			if err = errors.Join(err, t.settings.PublishProfile(t.vol)); err == nil {
				described = self.ID
			}
		}
		if time.Since(retried) > retryRefusedInterval {
			err, retried = errors.Join(err, t.vol.Replicator.RetryRefused(ctx)), time.Now()
		}
		again, watchErr := t.vol.Replicator.ReplaceLostHolders(ctx, t.contacts())
		if err = errors.Join(err, watchErr); err != nil && ctx.Err() == nil && !errors.Is(err, api.ErrNoSpace) {
			t.log.Warn("cannot check the policies' holders", "volume", t.vol.Replica.Volume(), "error", err)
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

func (t *Tasks) contacts() (contacts []reconcile.Contact) {
	for _, peer := range t.mesh.Peers(t.vol.Replica.Volume()) {
		contact := reconcile.Contact{Member: peer.Member.ID, Answers: peer.Connected && peer.LastError == ""}
		if !peer.Connected {
			contact.Last = peer.LastContact
		}
		contacts = append(contacts, contact)
	}
	return contacts
}
