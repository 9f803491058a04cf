package tree

import (
	"cmp"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/api/pb"
)

// The attributes of a member's object.
const (
	memberKey       api.AttrKey = "key"
	memberName      api.AttrKey = "name"
	memberReadOnly  api.AttrKey = "read-only"
	MemberAdmission api.AttrKey = "admission"
	memberRetired   api.AttrKey = "retired"
	memberAddresses api.AttrKey = "addresses"
	memberProfile   api.AttrKey = "profile"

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
		ID: id, Name: text(memberName), ReadOnly: text(memberReadOnly) != "", Admission: []byte(text(MemberAdmission)),
		Retired: text(memberRetired) != "", Addresses: strings.Fields(text(memberAddresses)),
	}
	copy(member.Key[:], text(memberKey))
	var profile pb.Profile
	if proto.Unmarshal([]byte(text(memberProfile)), &profile) == nil {
		member.Profile = api.Profile{Class: profile.GetClass(), Site: profile.GetSite(), OnDemand: profile.GetOnDemand(), Quota: profile.GetQuota(), Limited: profile.Quota != nil}
		for _, id := range profile.GetRefuses() {
			member.Refuses = append(member.Refuses, api.PolicyID(id))
		}
	}
	return member
}

func (tx *ViewTx) loadMembers() {
	var members []api.Member
	for _, id := range tx.indexed(memberRows) {
		members = append(members, MemberOf(&tx.Row(id).Known))
	}
	if tx.err == nil {
		tx.tree.members.Store(&members)
		tx.loadRules()
	}
}

// Members returns all members in id order. It needs no transaction.
func (t *viewTree) Members() []api.Member { return *t.members.Load() }

// Member finds one member.
func (t *viewTree) Member(id api.MemberID) (api.Member, bool) {
	members := t.Members()
	i, found := slices.BinarySearchFunc(members, id, func(m api.Member, id api.MemberID) int { return cmp.Compare(m.ID, id) })
	if !found {
		return api.Member{}, false
	}
	return members[i], true
}

// NodeName returns the name of a member's node, or else the member's id.
func (t *viewTree) NodeName(id api.MemberID) string {
	if member, found := t.Member(id); found && member.Name != "" && len(member.Name) <= maxNodeName {
		return member.Name
	}
	return id.String()
}

// SetSelf says which member this replica is. A writer belongs to one member.
func (tx *Tx) SetSelf(id api.MemberID) {
	tx.self, tx.writer = id, 0
	tx.loadRules()
}

// PutMember writes whatever differs from the member's record. Nothing is ever
// unset, so a retirement outlasts every concurrent write.
func (tx *Tx) PutMember(member api.Member) {
	yes := func(set bool) string { return strings.Repeat("1", int(boolToInt(set))) }
	tx.putMemberAttrs(member.ID, slices.DeleteFunc([]api.Attr{
		{Key: memberKey, Bytes: string(member.Key[:])},
		{Key: memberName, Bytes: member.Name},
		{Key: memberReadOnly, Bytes: yes(member.ReadOnly)},
		{Key: MemberAdmission, Bytes: string(member.Admission)},
		{Key: memberRetired, Bytes: yes(member.Retired)},
		{Key: memberAddresses, Bytes: strings.Join(member.Addresses, " ")},
	}, func(attr api.Attr) bool { return attr.Bytes == "" })...)
}

// PutProfile writes this member's profile, if it differs from the record.
func (tx *Tx) PutProfile(profile api.Profile) {
	m := &pb.Profile{Class: profile.Class, Site: profile.Site, OnDemand: profile.OnDemand}
	if profile.Limited {
		m.Quota = &profile.Quota
	}
	for _, id := range profile.Refuses {
		m.Refuses = append(m.Refuses, uint64(id))
	}
	value, err := proto.Marshal(m)
	tx.fail(err)
	tx.putMemberAttrs(tx.self, api.Attr{Key: memberProfile, Bytes: string(value)})
}

func (tx *Tx) putMemberAttrs(id api.MemberID, attrs ...api.Attr) {
	row := tx.Row(api.MemberObject(id))
	var drop, add api.Object
	for _, attr := range attrs {
		if old := cmp.Or(row.Known.Attr(attr.Key), &api.Attr{}); old.Bytes != attr.Bytes {
			add.Attrs = append(add.Attrs, attr)
			drop.Attrs = append(drop.Attrs, slices.DeleteFunc(slices.Clone(row.Known.Attrs), func(a api.Attr) bool { return a.Key != attr.Key })...)
		}
	}
	if add.IsEmpty() {
		return
	}
	origin := api.Origin{Stamp: tx.stamp(), Author: tx.self, Time: tx.time()}
	add.Kind = api.KindMember
	tx.edit(row)
	row.Known = row.Known.Without(drop).With(add.WithOrigins(func(o *api.Origin) { *o = origin }))
}
