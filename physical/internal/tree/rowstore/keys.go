package rowstore

import (
	"encoding/binary"

	"ficus/api"
	"ficus/vv"
)

// The table's keys; docs/internals/format.md describes their values. Capital letters belong to
// package blob, "g", "q" and "u" to exchange, and "x" to settings.
const (
	CountersKey  = "m"
	KnowledgeKey = "v"
	CollectedKey = "w"
	SalvagedKey  = "n" // the knowledge that a salvage found, kept until the resync

	RowPrefix       = "o" // + id
	BucketPrefix    = "s" // + folder id + name
	ConflictPrefix  = "k" // + folder id + name
	StampPrefix     = "i" // + an object's latest stamp by one writer + id
	GarbagePrefix   = "t" // + id of a row that has something to collect
	PendingPrefix   = "p" // + id of a row that Publish has yet to finish
	DisplacedPrefix = "a" // + id of a row shown elsewhere than its records say
	graftPrefix     = "r" // + id of a graft point that is shown
	localPrefix     = "l" // + id of a shared folder with local entries
	versionPrefix   = "h" // + stamp or alias of a content in history
	SuspectPrefix   = "d" // + id of a salvaged row that may be out of date
	EventPrefix     = "j" // + event id
)

// Index is a set of rows that can be listed without reading the others.
type Index struct {
	Prefix string
	Has    func(*Row) bool
}

// The indexes.
var (
	GarbageRows       = Index{GarbagePrefix, (*Row).hasGarbage}
	PendingRows       = Index{PendingPrefix, (*Row).IsPending}
	DisplacedRows     = Index{DisplacedPrefix, (*Row).isDisplaced}
	GraftRows         = Index{graftPrefix, (*Row).isGraftPoint}
	FoldersWithLocals = Index{localPrefix, (*Row).hostsLocals}
	// RowIndexes are the indexes that have keys of their own. The others are ranges of row keys.
	RowIndexes = []Index{GarbageRows, PendingRows, DisplacedRows, GraftRows, FoldersWithLocals}

	allRows    = Index{RowPrefix, func(row *Row) bool { return !row.IsEmpty() }}
	MemberRows = Index{RowPrefix + IDKey(api.MemberObject(0))[:8], func(row *Row) bool { return row.Kind() == api.KindMember }}
)

// IDLength is the length of an id within a key.
const IDLength = 16

// IDKey is the fixed-width form of an id, which sorts as ids do.
func IDKey(id api.ObjectID) string { return keyOf("", id, "") }

func idBytes(id api.ObjectID) (key [IDLength]byte) {
	binary.BigEndian.PutUint64(key[:], uint64(id.Writer))
	binary.BigEndian.PutUint64(key[8:], uint64(id.Counter))
	return key
}

// ParseID reads the id at the start of key.
func ParseID(key string) api.ObjectID {
	raw := []byte(key[:IDLength])
	return api.ObjectID{Writer: vv.Writer(binary.BigEndian.Uint64(raw)), Counter: vv.Counter(binary.BigEndian.Uint64(raw[8:]))}
}

// keyOf joins a prefix, an id and the rest, in one allocation.
func keyOf(prefix string, id api.ObjectID, rest string) string {
	key := idBytes(id)
	return prefix + string(key[:]) + rest
}

// PlaceKey returns the key of a place. ParsePlace is its inverse.
func PlaceKey(prefix string, at api.Place) string { return keyOf(prefix, at.Parent, at.Name) }

func ParsePlace(key string) api.Place {
	return api.Place{Parent: ParseID(key[1:]), Name: key[1+IDLength:]}
}

// StampKey returns an object's key in the stamp index, which ChangedSince scans.
func StampKey(stamp vv.Stamp, id api.ObjectID) string {
	first, second := idBytes(api.ObjectID(stamp)), idBytes(id)
	return StampPrefix + string(first[:]) + string(second[:])
}

func EventKey(id api.EventID) string {
	return string(binary.BigEndian.AppendUint64([]byte(EventPrefix), uint64(id)))
}

func eventAt(key string) api.EventID { return api.EventID(binary.BigEndian.Uint64([]byte(key[1:]))) }

// IndexKeys lists the index keys that must exist for a row.
func IndexKeys(row *Row) (keys []string) {
	for _, head := range row.heads() {
		keys = append(keys, StampKey(head, row.ID()))
	}
	for _, in := range RowIndexes {
		if in.Has(row) {
			keys = append(keys, in.Prefix+IDKey(row.ID()))
		}
	}
	return keys
}
