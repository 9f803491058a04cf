package apply

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/rowstore"
	"ficus/vv"
)

// A salvaged replica may lack versions that its knowledge covers, and a peer would take their
// absence to mean that they were replaced. So it serves no snapshot until it has resynced:
// merged a peer's whole state. It then claims only that peer's knowledge, and its versions
// beyond that are restamped with fresh writers.

// Resync is one merge of a peer's whole state. It can be repeated after a crash.
type Resync struct {
	salvaged, peer vv.Vector
	seed           []byte
}

// Rule merges one object, given what this replica knew before.
type Rule func(local, remote api.Object, known vv.Vector) (api.Object, error)

// BeginResync marks a salvaged replica as needing a resync, and saves its knowledge for that.
func BeginResync(tx *tree.Tx) {
	var err error
	tx.ResyncSalt, err = tx.Tree.MintWriter()
	tx.Fail(err)
	tx.KV.Set(rowstore.SalvagedKey, vv.EncodeStamps(tx.Knowledge()))
}

// NewResync prepares to merge the whole state of a peer that has the given knowledge.
func NewResync(tx *tree.Tx, peer vv.Vector) *Resync {
	var d api.Decoder
	salvaged, digest := d.Vector(nil, tx.Get(rowstore.SalvagedKey)), peer.Digest()
	tx.Fail(rowstore.AsDamage(d.Err))
	return &Resync{salvaged, peer, binary.BigEndian.AppendUint64(digest[:], uint64(tx.ResyncSalt))}
}

// newStamp returns the stamp that a version has after the resync.
func (m *Resync) newStamp(stamp vv.Stamp) vv.Stamp {
	if m.salvaged.Has(stamp) && !m.peer.Has(stamp) {
		sum := sha256.Sum256(binary.BigEndian.AppendUint64(slices.Clip(m.seed), uint64(stamp.Writer)))
		stamp.Writer = max(vv.Writer(binary.BigEndian.Uint64(sum[:])), api.FirstWriter)
	}
	return stamp
}

// Rule wraps the ordinary merge rule for a resync within tx.
func (m *Resync) Rule(tx *tree.Tx, rule Rule) Rule {
	return func(local, remote api.Object, known vv.Vector) (api.Object, error) {
		key := rowstore.SuspectPrefix + rowstore.IDKey(local.ID)
		_, suspect, err := tx.KV.Get(key)
		if tx.SetFlag(key, suspect, false); err != nil {
			return local, err
		}
		// Only a row that is surely up to date may show, by lacking a version, that it was replaced.
		proper := local.WithoutPlaceholders()
		if !suspect && !proper.IsEmpty() {
			merged, err := rule(local, remote, known)
			return m.restamp(merged), err
		}
		merged, err := rule(local, remote, nil)
		return m.restamp(merged.Without(provenOlder(merged.Without(local), proper))), err
	}
}

// provenOlder returns the versions in news that a version in local provably replaces.
func provenOlder(news, local api.Object) (older api.Object) {
	precedes := func(a, b vv.Stamp) bool {
		return a == vv.Stamp(local.ID) || a.Writer == b.Writer && a.Counter < b.Counter
	}
	for _, name := range news.Names {
		if slices.ContainsFunc(local.Names, func(n api.Name) bool { return n.Link == name.Link && precedes(name.Stamp, n.Stamp) }) {
			older.Names = append(older.Names, name)
		}
	}
	for _, content := range news.Contents {
		if slices.ContainsFunc(local.Contents, func(c api.Content) bool { return c.Ancestry.Has(content.Stamp) }) {
			older.Contents = append(older.Contents, content)
		}
	}
	for _, attr := range news.Attrs {
		if slices.ContainsFunc(local.Attrs, func(a api.Attr) bool { return a.Key == attr.Key && precedes(attr.Stamp, a.Stamp) }) {
			older.Attrs = append(older.Attrs, attr)
		}
	}
	return older
}

// restamp applies newStamp to an object's versions, and to its references to them.
func (m *Resync) restamp(object api.Object) api.Object {
	moved := object.WithOrigins(func(o *api.Origin) {
		if !o.StandIn {
			o.Stamp = m.newStamp(o.Stamp)
		}
	})
	// A third member may have the versions under their old stamps. Aliases make its edits and
	// removals apply to the restamped copies, and a tombstone here covers both stamps.
	for i := range moved.Contents {
		if c, old := &moved.Contents[i], object.Contents[i].Stamp; c.Alias.IsZero() && c.Stamp != old {
			c.Alias = old
		}
	}
	both := func(stamps []vv.Stamp) []vv.Stamp {
		for _, stamp := range stamps {
			if to := m.newStamp(stamp); !slices.Contains(stamps, to) {
				stamps = append(slices.Clip(stamps), to)
			}
		}
		return stamps
	}
	for i := range moved.Names {
		name := &moved.Names[i]
		name.Covers, name.Saw, name.Spared = both(name.Covers), both(name.Saw), both(name.Spared)
	}
	for i := range moved.Attrs {
		moved.Attrs[i].For = m.newStamp(moved.Attrs[i].For)
	}
	return api.Object{ID: object.ID}.With(moved)
}

// EndResync replaces the salvaged knowledge with the peer's and the fresh writers'. EndMerge
// must follow.
func EndResync(tx *tree.Tx, m *Resync) {
	knowledge := m.peer
	for _, head := range tx.Knowledge() {
		knowledge = knowledge.With(m.newStamp(head))
	}
	tx.StoredKnowledge, tx.Collected, tx.ResyncSalt = knowledge, tx.Collected.Meet(m.peer), 0
	tx.KV.Delete(rowstore.SalvagedKey)
}
