package tree

import (
	"encoding/binary"

	"ficus/api"
	"ficus/vv"
)

// The table's keys; docs/format.md describes their values. Capital letters
// belong to package blob, and "g" and "x" to package physical.
const (
	metaKey      = "m"
	knowledgeKey = "v"
	collectedKey = "w"
	salvagedKey  = "n" // the knowledge that a salvage found, until the replica is mended

	rowPrefix       = "o" // + id
	bucketPrefix    = "s" // + folder id + name
	conflictPrefix  = "k" // + folder id + name
	stampPrefix     = "i" // + an object's latest stamp by one writer + id
	garbagePrefix   = "t" // + id of a row that has something to collect
	pendingPrefix   = "p" // + id of a row that Publish has yet to finish
	displacedPrefix = "a" // + id of a row shown elsewhere than its records say
	graftPrefix     = "r" // + id of a graft point that is shown
	localPrefix     = "l" // + id of a shared folder with local entries
	versionPrefix   = "h" // + stamp or alias of a content in history
	suspectPrefix   = "d" // + id of a salvaged row that may be out of date
	eventPrefix     = "j" // + event id
)

// index is a set of rows that can be listed without reading the others.
type index struct {
	prefix string
	has    func(*Row) bool
}

// The indexes.
var (
	garbageRows   = index{garbagePrefix, (*Row).hasGarbage}
	pendingRows   = index{pendingPrefix, (*Row).isPending}
	displacedRows = index{displacedPrefix, (*Row).isDisplaced}
	graftRows     = index{graftPrefix, (*Row).isGraftPoint}
	localHosts    = index{localPrefix, (*Row).hostsLocals}
	// rowIndexes have keys of their own. The others are ranges of the rows' keys.
	rowIndexes = []index{garbageRows, pendingRows, displacedRows, graftRows, localHosts}

	allRows    = index{rowPrefix, func(row *Row) bool { return !row.isEmpty() }}
	memberRows = index{rowPrefix + IDKey(api.MemberObject(0))[:8], func(row *Row) bool { return row.kind() == api.KindMember }}
)

const idLength = 16

// IDKey is the fixed-width form of an id, which sorts as ids do.
func IDKey(id api.ObjectID) string { return keyOf("", id, "") }

func idBytes(id api.ObjectID) (key [idLength]byte) {
	binary.BigEndian.PutUint64(key[:], uint64(id.Writer))
	binary.BigEndian.PutUint64(key[8:], uint64(id.Counter))
	return key
}

// idAt reads the id at the start of key.
func idAt(key string) api.ObjectID {
	raw := []byte(key[:idLength])
	return api.ObjectID{Writer: vv.Writer(binary.BigEndian.Uint64(raw)), Counter: vv.Counter(binary.BigEndian.Uint64(raw[8:]))}
}

// keyOf joins a prefix, an id and the rest, in one allocation.
func keyOf(prefix string, id api.ObjectID, rest string) string {
	key := idBytes(id)
	return prefix + string(key[:]) + rest
}

func placeKey(prefix string, at api.Place) string { return keyOf(prefix, at.Parent, at.Name) }

func placeOfKey(key string) api.Place {
	return api.Place{Parent: idAt(key[1:]), Name: key[1+idLength:]}
}

func stampKey(stamp vv.Stamp, id api.ObjectID) string {
	first, second := idBytes(api.ObjectID(stamp)), idBytes(id)
	return stampPrefix + string(first[:]) + string(second[:])
}

func eventKey(id api.EventID) string {
	return string(binary.BigEndian.AppendUint64([]byte(eventPrefix), uint64(id)))
}

func eventAt(key string) api.EventID { return api.EventID(binary.BigEndian.Uint64([]byte(key[1:]))) }
