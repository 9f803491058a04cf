package fsops

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/api/pb"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// SetSelf says which member this replica is. A writer belongs to one member.
func SetSelf(tx *tree.Tx, id api.MemberID) {
	tx.Self, tx.Writer = id, 0
	tx.LoadRules()
}

// PutMember writes the fields that differ from the member's record. No field is ever unset, so
// a retirement outlasts every concurrent write.
func PutMember(tx *tree.Tx, member api.Member) {
	yes := func(set bool) string { return strings.Repeat("1", int(rowstore.BoolToInt(set))) }
	putMemberAttrs(tx, member.ID, slices.DeleteFunc([]api.Attr{
		{Key: view.MemberKey, Bytes: string(member.Key[:])},
		{Key: view.MemberName, Bytes: member.Name},
		{Key: view.MemberReadOnly, Bytes: yes(member.ReadOnly)},
		{Key: view.MemberAdmission, Bytes: string(member.Admission)},
		{Key: view.MemberRetired, Bytes: yes(member.Retired)},
		{Key: view.MemberAddresses, Bytes: strings.Join(member.Addresses, " ")},
	}, func(attr api.Attr) bool { return attr.Bytes == "" })...)
}

// PutProfile writes this member's profile, if it differs from the record.
func PutProfile(tx *tree.Tx, profile api.Profile) {
	m := &pb.Profile{Class: profile.Class, Site: profile.Site, OnDemand: profile.OnDemand}
	if profile.Limited {
		m.Quota = &profile.Quota
	}
	for _, id := range profile.Refuses {
		m.Refuses = append(m.Refuses, uint64(id))
	}
	value, err := proto.Marshal(m)
	tx.Fail(err)
	putMemberAttrs(tx, tx.Self, api.Attr{Key: view.MemberProfile, Bytes: string(value)})
}

func putMemberAttrs(tx *tree.Tx, id api.MemberID, attrs ...api.Attr) {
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
	origin := api.Origin{Stamp: tx.Stamp(), Author: tx.Self, Time: tx.Time()}
	add.Kind = api.KindMember
	tx.Edit(row)
	row.Known = row.Known.Without(drop).With(add.WithOrigins(func(o *api.Origin) { *o = origin }))
}

// maxLedger leaves room for concurrent versions within api.MaxVersions and api.MaxMessage.
const (
	maxLedger      = api.MaxVersions / 4
	maxLedgerBytes = api.MaxMessage / 8
)

// SetLedger writes some entries of the volume's ledger. An empty value removes one.
func SetLedger(tx *tree.Tx, changes map[string]string) error {
	var drop, add api.Object
	current, _ := tx.Tree.Rules()
	row, ledger := tx.Row(api.LedgerObject), maps.Clone(current)
	origin := tx.Origin()
	for key, value := range changes {
		add.Attrs = append(add.Attrs, api.Attr{Origin: origin, Key: api.AttrKey(key), Bytes: value, Deleted: value == ""})
		ledger[key] = api.LedgerEntry{Value: value}
	}
	size := 0
	for entry := range maps.Values(ledger) {
		size += len(entry.Value)
	}
	grows := slices.ContainsFunc(add.Attrs, func(a api.Attr) bool { return !a.Deleted })
	if grows && (len(ledger) > maxLedger || size > maxLedgerBytes) {
		return fmt.Errorf("%w: a volume's rules have at most %d entries and %d KiB", api.ErrTooBig, maxLedger, maxLedgerBytes>>10)
	}
	for _, old := range row.Known.Attrs {
		if _, changed := changes[string(old.Key)]; changed || old.Deleted {
			drop.Attrs = append(drop.Attrs, old)
		}
	}
	add.Kind = api.KindLedger
	tx.Edit(row)
	row.Known = row.Known.Without(drop).With(add)
	return tx.Err
}
