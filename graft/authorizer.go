package graft

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"ficus/api"
	"ficus/graft/remote"
	"ficus/volume"
)

// tokenLifetime is how long the token for pinning a graft lasts. It is used at once.
const tokenLifetime = time.Minute

// errNotAdmitted is the same whether or not the volume is here, so an outsider learns nothing.
var errNotAdmitted = fmt.Errorf("%w: the volume is private, or not stored there", api.ErrDenied)

// authorizer is the remote.Authorizer of a node.
type authorizer struct{ node *Node }

// guest is a member of a volume in which this one is grafted.
type guest struct {
	api.Member
	credential remote.Credential
}

// authorize says as which guest the holder of key may use the volume right now. It prefers a
// credential that may write to one that may not.
func (v *Volume) authorize(key api.NodeKey, credentials []remote.Credential) (guest, error) {
	recorded, err := v.replica.Notes()
	if self, _ := volume.Lookup(v.replica, v.replica.Self()); err != nil || self.Retired {
		return guest{}, errNotAdmitted
	}
	best, refusal := guest{}, errNotAdmitted
	for _, credential := range credentials {
		if !notes(recorded).admits(credential.Volume) {
			continue
		}
		member, err := volume.Verify(credential.Volume, key, credential.Chain, v.node.roster(credential.Volume, recorded).lookup)
		switch {
		case errors.Is(err, api.ErrRetired):
			refusal = fmt.Errorf("this node was %w above", api.ErrRetired)
		case err == nil && (best.ID == 0 || best.ReadOnly):
			best = guest{member, credential}
		}
	}
	if best.ID == 0 {
		return best, refusal
	}
	return best, nil
}

func (d authorizer) enter(id api.VolumeID, key api.NodeKey, credentials []remote.Credential) (*Volume, *view, guest, error) {
	v, view := d.node.usable(id)
	if v == nil {
		return nil, nil, guest{}, errNotAdmitted
	}
	who, err := v.authorize(key, credentials)
	if err == nil {
		v.wake()
	}
	return v, view, who, err
}

func (d authorizer) Admit(id api.VolumeID, key api.NodeKey, credentials []remote.Credential) (*remote.Grant, error) {
	v, view, who, err := d.enter(id, key, credentials)
	if err != nil {
		return nil, err
	}
	chain, err := volume.Credentials(v.replica)
	self, _ := volume.Lookup(v.replica, v.replica.Self())
	return &remote.Grant{
		Files: view, Chain: chain, ReadOnly: who.ReadOnly, Lesser: self.ReadOnly && !who.ReadOnly, Over: view.until(),
		Check: func() error {
			if _, err := v.authorize(key, []remote.Credential{who.credential}); err != nil {
				return summary{err.Error(), api.ErrDenied}
			}
			return nil
		},
	}, err
}

func (d authorizer) Enlist(id api.VolumeID, key api.NodeKey, credentials []remote.Credential) (string, error) {
	v, _, who, err := d.enter(id, key, credentials)
	if err != nil {
		return "", err
	}
	if err := v.replica.SetNotes(notes{pinnedNote + key.String(): who.credential.Volume.String()}); err != nil {
		return "", err
	}
	options := d.node.options
	return volume.Invite(v.replica, options.Identity,
		volume.InviteOptions{ReadOnly: who.ReadOnly, Lifetime: tokenLifetime, Addresses: options.Network.Addresses()})
}

// Sponsor returns the parent volume through which a node got its replica of v. Being retired
// there retires it here too. It is zero if the node made v, or was invited to it.
func (v *Volume) Sponsor(key api.NodeKey) (api.VolumeID, error) {
	recorded, err := v.replica.Notes()
	sponsor, _ := api.ParseVolumeID(recorded[pinnedNote+key.String()]) // there may be no such note
	return sponsor, err
}

// retireSponsored retires the members that have been retired from their Sponsor.
func (v *Volume) retireSponsored(recorded notes) error {
	for _, member := range v.replica.Members() {
		note := pinnedNote + member.Key.String()
		sponsor, err := api.ParseVolumeID(recorded[note])
		if err != nil || member.Retired || member.ID == v.replica.Self() {
			continue
		}
		memberships := v.node.roster(sponsor, recorded).withKey(member.Key)
		if len(memberships) == 0 || slices.ContainsFunc(memberships, func(m api.Member) bool { return !m.Retired }) {
			continue
		}
		if err := volume.Retire(v.replica, member.ID); err != nil {
			return err
		}
		if err := errors.Join(v.replica.SetNotes(notes{note: ""}), v.replica.Publish()); err != nil {
			return err
		}
	}
	return nil
}
