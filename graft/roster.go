package graft

import (
	"fmt"
	"slices"
	"strings"

	"ficus/api"
	"ficus/volume"
)

// notes are what a volume records about the volumes that it is grafted in, so that each of its
// nodes can authorize a guest without storing those. A chain of admissions proves membership
// by itself; the notes add who has been retired since.
type notes map[string]string

// The keys of notes.
const (
	parentNote  = "parent/"  // + parent: open or closed
	aboveNote   = "above/"   // + volume/parent: the parent accepts that volume's members
	memberNote  = "member/"  // + volume/member: its admission
	retiredNote = "retired/" // + volume/member: set, and never unset
	pinnedNote  = "pinned/"  // + key: the volume whose membership got that node its replica
)

// The values of a parentNote.
const (
	open   = "open"
	closed = "private"
)

func pair(first api.VolumeID, second fmt.Stringer) string {
	return first.String() + "/" + second.String()
}

// volumes lists the volumes that the keys with a prefix name first.
func (n notes) volumes(prefix string) (ids []api.VolumeID) {
	for key := range n {
		if rest, found := strings.CutPrefix(key, prefix); found {
			first, _, _ := strings.Cut(rest, "/")
			if id, err := api.ParseVolumeID(first); err == nil && !slices.Contains(ids, id) {
				ids = append(ids, id)
			}
		}
	}
	return ids
}

func (n notes) access(parent api.VolumeID) string { return n[parentNote+parent.String()] }

// admits reports whether the members of a volume may use this one as guests.
func (n notes) admits(id api.VolumeID) bool {
	return n.access(id) == open || slices.ContainsFunc(n.volumes(parentNote), func(parent api.VolumeID) bool {
		return n.access(parent) == open && n[aboveNote+pair(id, parent)] != ""
	})
}

// roster is what a node knows about the members of a volume above: its own replica
// of that, if it has one, and the notes of the volume below.
type roster struct {
	id    api.VolumeID
	local *Volume
	notes notes
}

func (n *Node) roster(id api.VolumeID, below notes) roster { return roster{id, n.Local(id), below} }

func (r roster) lookup(id api.MemberID) (member api.Member, found bool) {
	if r.local != nil {
		member, found = volume.Lookup(r.local.replica, id)
	}
	if admission := r.notes[memberNote+pair(r.id, id)]; !found && admission != "" {
		noted, _, err := volume.ReadAdmission([]byte(admission))
		member, found = noted, err == nil
	}
	member.Retired = member.Retired || r.notes[retiredNote+pair(r.id, id)] != ""
	return member, found
}

// withKey returns every membership of one node.
func (r roster) withKey(key api.NodeKey) (members []api.Member) {
	var known []api.Member
	if r.local != nil {
		known = slices.Clone(r.local.replica.Members())
	}
	for note, admission := range r.notes {
		if strings.HasPrefix(note, memberNote+r.id.String()) {
			if noted, _, err := volume.ReadAdmission([]byte(admission)); err == nil {
				known = append(known, noted)
			}
		}
	}
	for _, member := range known {
		if member.Key == key {
			member, _ = r.lookup(member.ID)
			members = append(members, member)
		}
	}
	return members
}

// retirements returns the notes that a volume below needs about these members: the
// retired ones, those whom they had admitted, and their later memberships. So a
// node that merely joins costs the volumes below nothing.
func retirements(id api.VolumeID, members []api.Member) notes {
	wanted, retired, keys := notes{}, map[api.MemberID]bool{}, map[api.NodeKey]bool{}
	for _, member := range members {
		if member.Retired {
			retired[member.ID], keys[member.Key], wanted[retiredNote+pair(id, member.ID)] = true, true, "1"
		}
	}
	for _, member := range members {
		if _, issuer, err := volume.ReadAdmission(member.Admission); err == nil && (retired[issuer] || keys[member.Key]) {
			wanted[memberNote+pair(id, member.ID)] = string(member.Admission)
		}
	}
	return wanted
}

// inherit returns what a child's notes lack, given those of its parent.
func (n notes) inherit(child, parent api.VolumeID, members []api.Member, inherited notes) notes {
	wanted := retirements(parent, members)
	for _, id := range n.volumes(aboveNote) {
		wanted[aboveNote+pair(id, parent)] = ""
	}
	for _, id := range append(inherited.volumes(parentNote), inherited.volumes(aboveNote)...) {
		if id == child || id == parent || !inherited.admits(id) {
			continue
		}
		wanted[aboveNote+pair(id, parent)] = "1"
		for key, value := range inherited {
			if strings.HasPrefix(key, memberNote+id.String()) || strings.HasPrefix(key, retiredNote+id.String()) {
				wanted[key] = value
			}
		}
	}
	for key, value := range wanted {
		if n[key] == value {
			delete(wanted, key)
		}
	}
	return wanted
}
