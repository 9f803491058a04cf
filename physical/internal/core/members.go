package core

import (
	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/fsops"
	"ficus/physical/internal/tree/view"
)

// Notes returns small values that belong to the volume as a whole. Each is a
// record of its own, and travels as attributes do.
func (r *Replica) Notes() (notes map[string]string, err error) {
	err = r.View(func(tx *view.Tx) error {
		notes = tx.Notes()
		return nil
	})
	return notes, err
}

// SetNotes writes some notes, durably. An empty value removes one.
func (r *Replica) SetNotes(notes map[string]string) error {
	if err := r.Update(kv.Relief, func(tx *tree.Tx) error { return fsops.SetNotes(tx, notes) }); err != nil {
		return err
	}
	return r.Sync()
}

// Rules returns the volume's ledger, which the caller must not change, and a channel that is
// closed when the ledger or a member changes.
func (r *Replica) Rules() (api.Ledger, <-chan struct{}) { return r.Tree.Rules() }

// Placement returns the policies in force, or nil if there are none.
func (r *Replica) Placement() api.Placement { return r.Tree.Placement() }

// SetLedger writes some entries of the ledger, durably, and applies them. An empty value removes one.
func (r *Replica) SetLedger(changes map[string]string) error {
	return r.updateRules(func(tx *tree.Tx) error { return fsops.SetLedger(tx, changes) })
}

// SetProfile changes the profile in this replica's own member record.
func (r *Replica) SetProfile(change func(*api.Profile)) error {
	return r.updateRules(func(tx *tree.Tx) error {
		if self, recorded := r.Tree.Member(r.Self()); recorded && !self.Retired {
			change(&self.Profile)
			self.OnDemand = r.OnDemand()
			fsops.PutProfile(tx, self.Profile)
		}
		return nil
	})
}

func (r *Replica) updateRules(change func(*tree.Tx) error) error {
	before := r.Status().Knowledge
	if err := r.Update(kv.Relief, change); err != nil || r.Status().Knowledge.Equal(before) {
		return err
	}
	if err := r.Publish(); err != nil {
		return err
	}
	return r.Sync()
}

// Self implements api.Registry.
func (r *Replica) Self() api.MemberID { return api.MemberID(r.self.Load()) }

// SetSelf makes this replica another member, as when it is invited again.
func (r *Replica) SetSelf(id api.MemberID) error {
	err := r.Update(kv.Relief, func(tx *tree.Tx) error {
		fsops.SetSelf(tx, id)
		return nil
	})
	if err == nil {
		r.self.Store(uint64(id))
	}
	return err
}

// Members implements api.Registry.
func (r *Replica) Members() []api.Member { return r.Tree.Members() }

// PutMember implements api.Registry.
func (r *Replica) PutMember(member api.Member) error {
	return r.Update(kv.Relief, func(tx *tree.Tx) error {
		fsops.PutMember(tx, member)
		return nil
	})
}
