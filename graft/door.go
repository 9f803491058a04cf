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

// enlistTime is how long a token for a pin lasts. It is used at once.
const enlistTime = time.Minute

// errShut is all that an outsider learns, whether or not the volume is here.
var errShut = fmt.Errorf("%w: the volume is private, or not stored there", api.ErrDenied)

// door is the remote.Door of a node.
type door struct{ node *Node }

// guest is a member of a volume above.
type guest struct {
	api.Member
	pass remote.Credential
}

// judge says as whom the holder of key may come in right now. A pass that may
// write goes before one that may not.
func (v *Volume) judge(key api.NodeKey, passes []remote.Credential) (guest, error) {
	recorded, err := v.replica.Notes()
	if self, _ := volume.Lookup(v.replica, v.replica.Self()); err != nil || self.Retired {
		return guest{}, errShut
	}
	best, refusal := guest{}, errShut
	for _, pass := range passes {
		if !notes(recorded).admits(pass.Volume) {
			continue
		}
		member, err := volume.Verify(pass.Volume, key, pass.Chain, v.node.roster(pass.Volume, recorded).lookup)
		switch {
		case errors.Is(err, api.ErrRetired):
			refusal = fmt.Errorf("this node was %w above", api.ErrRetired)
		case err == nil && (best.ID == 0 || best.ReadOnly):
			best = guest{member, pass}
		}
	}
	if best.ID == 0 {
		return best, refusal
	}
	return best, nil
}

func (d door) enter(id api.VolumeID, key api.NodeKey, passes []remote.Credential) (*Volume, *view, guest, error) {
	v, view := d.node.usable(id)
	if v == nil {
		return nil, nil, guest{}, errShut
	}
	who, err := v.judge(key, passes)
	if err == nil {
		v.wake()
	}
	return v, view, who, err
}

func (d door) Admit(id api.VolumeID, key api.NodeKey, passes []remote.Credential) (*remote.Grant, error) {
	v, view, who, err := d.enter(id, key, passes)
	if err != nil {
		return nil, err
	}
	chain, err := volume.Credentials(v.replica)
	self, _ := volume.Lookup(v.replica, v.replica.Self())
	return &remote.Grant{
		Files: view, Chain: chain, ReadOnly: who.ReadOnly, Lesser: self.ReadOnly && !who.ReadOnly, Over: view.until(),
		Check: func() error {
			if _, err := v.judge(key, []remote.Credential{who.pass}); err != nil {
				return summary{err.Error(), api.ErrDenied}
			}
			return nil
		},
	}, err
}

func (d door) Enlist(id api.VolumeID, key api.NodeKey, passes []remote.Credential) (string, error) {
	v, _, who, err := d.enter(id, key, passes)
	if err != nil {
		return "", err
	}
	if err := v.replica.SetNotes(notes{pinnedNote + key.String(): who.pass.Volume.String()}); err != nil {
		return "", err
	}
	options := d.node.options
	return volume.Invite(v.replica, options.Identity,
		volume.InviteOptions{ReadOnly: who.ReadOnly, Lifetime: enlistTime, Addresses: options.Network.Addresses()})
}

// Sponsor returns the volume whose membership got a node its replica of v, and whose end
// would retire it here too. It is zero if the node made v, or was invited to it.
func (v *Volume) Sponsor(key api.NodeKey) (api.VolumeID, error) {
	recorded, err := v.replica.Notes()
	sponsor, _ := api.ParseVolumeID(recorded[pinnedNote+key.String()]) // there may be no such note
	return sponsor, err
}

// dismiss retires the members that got their replicas by a membership above, once
// that has ended.
func (v *Volume) dismiss(recorded notes) error {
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
