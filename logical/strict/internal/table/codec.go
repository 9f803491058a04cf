package table

import (
	"fmt"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/logical/internal/locks"
	"ficus/logical/strict/internal/table/tablepb"
	"ficus/vv"
)

// decoder keeps the first error.
type decoder struct{ api.Decoder }

func (d *decoder) delegation(m *tablepb.Hold) Delegation {
	delegation := Delegation{Session: Session(m.GetSession()), Serial: Serial(m.GetSerial()), Shared: m.GetShared(), Granted: Index(m.GetGranted())}
	for _, c := range m.GetClaims() {
		claim := Claim{Deep: c.GetDeep()}
		for _, id := range d.Stamps(c.GetWay()) {
			claim.Path = append(claim.Path, api.ObjectID(id))
		}
		if delegation.Claims = append(delegation.Claims, claim); len(claim.Path) == 0 {
			d.Err = fmt.Errorf("%w claim: it names nothing", api.ErrInvalid)
		}
	}
	return delegation
}

// Encode converts h to its message.
func (h *Delegation) Encode() *tablepb.Hold {
	m := &tablepb.Hold{Session: uint64(h.Session), Serial: uint64(h.Serial), Shared: h.Shared, Granted: uint64(h.Granted)}
	for _, claim := range h.Claims {
		var path []byte
		for _, id := range claim.Path {
			path = vv.Stamp(id).Append(path)
		}
		m.Claims = append(m.Claims, &tablepb.Claim{Way: path, Deep: claim.Deep})
	}
	return m
}

func (d *decoder) lock(m *tablepb.Lock) locks.Held {
	if m.GetStart() < 0 || m.GetEnd() < m.GetStart() {
		d.Err = fmt.Errorf("%w range of a lock", api.ErrInvalid)
	}
	return locks.Held{Object: d.ID(m.GetObject()), Site: m.GetSession(), Lock: api.Lock{
		Exclusive: m.GetExclusive(), Start: m.GetStart(), End: m.GetEnd(), Owner: api.LockOwner(m.GetOwner()), Flock: m.GetFlock(),
	}}
}

// EncodeLock converts a lock to its message.
func EncodeLock(l locks.Held) *tablepb.Lock {
	return &tablepb.Lock{
		Object: api.EncodeStamp(l.Object), Session: l.Site, Owner: uint64(l.Owner), Flock: l.Flock, Exclusive: l.Exclusive, Start: l.Start, End: l.End,
	}
}

// Marshal gives a snapshot of the table.
func (t *Table) Marshal() ([]byte, error) {
	m := &tablepb.Table{Accepted: t.Accepted.Diff(nil), Shown: vv.EncodeStamps(t.Shown), Source: uint64(t.Source)}
	for _, p := range t.View {
		m.View = append(m.View, &tablepb.Presence{
			Session: uint64(p.Session), Member: uint64(p.Member), Serial: uint64(p.Serial), Refused: p.Refused, Seen: uint64(p.Seen), Suspected: uint64(p.Suspected),
		})
	}
	for i := range t.Delegations {
		m.Holds = append(m.Holds, t.Delegations[i].Encode())
	}
	for _, lock := range t.Locks {
		m.Locks = append(m.Locks, EncodeLock(lock))
	}
	return proto.Marshal(m)
}

// Unmarshal is the inverse of Marshal, for a snapshot that was taken at an index.
func Unmarshal(index Index, data []byte) (*Table, error) {
	var m tablepb.Table
	d := decoder{api.Decoder{Err: proto.Unmarshal(data, &m)}}
	t := &Table{Index: index, Accepted: d.Vector(nil, m.GetAccepted()), Shown: d.Stamps(m.GetShown()), Source: api.MemberID(m.GetSource())}
	for _, p := range m.GetView() {
		t.View = append(t.View, Participant{Session(p.GetSession()), api.MemberID(p.GetMember()), Serial(p.GetSerial()), p.GetRefused(), Index(p.GetSeen()), Index(p.GetSuspected())})
	}
	for _, delegation := range m.GetHolds() {
		t.Delegations = append(t.Delegations, d.delegation(delegation))
	}
	for _, lock := range m.GetLocks() {
		t.Locks = append(t.Locks, d.lock(lock))
	}
	return t, d.Err
}
