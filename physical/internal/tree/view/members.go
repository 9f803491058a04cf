package view

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/api/pb"
	"ficus/physical/internal/tree/rowstore"
)

// The attributes of a member's object.
const (
	MemberKey       api.AttrKey = "key"
	MemberName      api.AttrKey = "name"
	MemberReadOnly  api.AttrKey = "read-only"
	MemberAdmission api.AttrKey = "admission"
	MemberRetired   api.AttrKey = "retired"
	MemberAddresses api.AttrKey = "addresses"
	MemberProfile   api.AttrKey = "profile"

	maxNodeName = 64
)

// MemberOf reads a member's object.
func MemberOf(object *api.Object) api.Member {
	text := func(key api.AttrKey) string {
		if attr := object.Attr(key); attr != nil {
			return attr.Bytes
		}
		return ""
	}
	id, _ := object.ID.Member()
	member := api.Member{
		ID: id, Name: text(MemberName), ReadOnly: text(MemberReadOnly) != "", Admission: []byte(text(MemberAdmission)),
		Retired: text(MemberRetired) != "", Addresses: strings.Fields(text(MemberAddresses)),
	}
	copy(member.Key[:], text(MemberKey))
	var profile pb.Profile
	if proto.Unmarshal([]byte(text(MemberProfile)), &profile) == nil {
		member.Profile = api.Profile{Class: profile.GetClass(), Site: profile.GetSite(), OnDemand: profile.GetOnDemand(), Quota: profile.GetQuota(), Limited: profile.Quota != nil}
		for _, id := range profile.GetRefuses() {
			member.Refuses = append(member.Refuses, api.PolicyID(id))
		}
	}
	return member
}

// LoadMembers refreshes the tree's cached members, and then its rules.
func (tx *Tx) LoadMembers() {
	var members []api.Member
	for _, id := range tx.Indexed(rowstore.MemberRows) {
		members = append(members, MemberOf(&tx.Row(id).Known))
	}
	if tx.Err == nil {
		tx.Tree.members.Store(&members)
		tx.LoadRules()
	}
}

// Members returns all members in id order. It needs no transaction.
func (t *Tree) Members() []api.Member { return *t.members.Load() }

// Member finds one member.
func (t *Tree) Member(id api.MemberID) (api.Member, bool) {
	members := t.Members()
	i, found := slices.BinarySearchFunc(members, id, func(m api.Member, id api.MemberID) int { return cmp.Compare(m.ID, id) })
	if !found {
		return api.Member{}, false
	}
	return members[i], true
}

// NodeName returns the name of a member's node, or else the member's id.
func (t *Tree) NodeName(id api.MemberID) string {
	if member, found := t.Member(id); found && member.Name != "" && len(member.Name) <= maxNodeName {
		return member.Name
	}
	return id.String()
}

// Writable returns nil if this replica may change the tree, and else the reason why not.
func (t *Tree) Writable() error {
	switch self, known := t.Member(t.Self); {
	case !known:
		return fmt.Errorf("%w until its first exchange ends; run ficus sync", api.ErrReadOnly)
	case self.ReadOnly:
		return api.ErrReadOnly
	}
	return nil
}

// Joined returns when this replica's member was admitted, or zero if that is not known.
func Joined(tx *Tx) api.Time {
	if key := tx.Row(api.MemberObject(tx.Self)).Known.Attr(MemberKey); key != nil {
		return key.Time
	}
	return 0
}
