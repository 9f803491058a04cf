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

	rowPrefix      = "o" // + id
	slotPrefix     = "s" // + folder id + name
	conflictPrefix = "k" // + folder id + name
	stampPrefix    = "i" // + an object's latest stamp by one writer + id
	garbagePrefix  = "t" // + id of a row that has something to collect
	pendingPrefix  = "p" // + id of a row that Publish has yet to finish
	astrayPrefix   = "a" // + id of a row shown elsewhere than its records say
	graftPrefix    = "r" // + id of a graft point that is shown
	versionPrefix  = "h" // + stamp or alias of a content in history
	doubtPrefix    = "d" // + id of a salvaged row that may be out of date
	eventPrefix    = "j" // + event id
)

const idLength = 16

// IDKey is the fixed-width form of an id, which sorts as ids do.
func IDKey(id api.ObjectID) string {
	var key [idLength]byte
	binary.BigEndian.PutUint64(key[:], uint64(id.Writer))
	binary.BigEndian.PutUint64(key[8:], uint64(id.Counter))
	return string(key[:])
}

// idAt reads the id at the start of key.
func idAt(key string) api.ObjectID {
	raw := []byte(key[:idLength])
	return api.ObjectID{Writer: vv.Writer(binary.BigEndian.Uint64(raw)), Counter: vv.Counter(binary.BigEndian.Uint64(raw[8:]))}
}

func placeKey(prefix string, at api.Place) string { return prefix + IDKey(at.Parent) + at.Name }

func placeOfKey(key string) api.Place {
	return api.Place{Parent: idAt(key[1:]), Name: key[1+idLength:]}
}

func stampKey(stamp vv.Stamp, id api.ObjectID) string {
	return stampPrefix + IDKey(api.ObjectID(stamp)) + IDKey(id)
}

func eventKey(id api.EventID) string {
	return string(binary.BigEndian.AppendUint64([]byte(eventPrefix), uint64(id)))
}

func encodeIDs(ids []api.ObjectID) []byte {
	stamps := make([]vv.Stamp, len(ids))
	for i, id := range ids {
		stamps[i] = vv.Stamp(id)
	}
	return vv.EncodeStamps(stamps)
}

func decodeIDs(d *api.Decoder, data []byte) []api.ObjectID {
	var ids []api.ObjectID
	for len(data) > 8 {
		_, n := binary.Uvarint(data[8:])
		if n <= 0 {
			break
		}
		ids, data = append(ids, d.ID(data[:8+n])), data[8+n:]
	}
	d.Stamps(data) // reports whatever is left over
	return ids
}
