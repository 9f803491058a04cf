package reconcile

import (
	"slices"
	"sync"

	"ficus/api"
	"ficus/vv"
)

const (
	// shortVector is the length up to which a vector is simply sent whole.
	shortVector = 16
	keptBases   = 64
)

// baseVectors lets a request send its knowledge as a difference from a vector that the peer
// has too. Whole vectors grow long, as they keep an entry for every run of every node.
type baseVectors struct {
	mu       sync.Mutex
	sent     []base // in recent snapshots, the latest last
	received map[api.MemberID]vv.Vector
}

type base struct {
	digest vv.Digest
	vector vv.Vector
}

// offer notes a vector that a peer may refer to.
func (b *baseVectors) offer(vector vv.Vector) {
	if len(vector) <= shortVector {
		return
	}
	digest := vector.Digest()
	b.mu.Lock()
	defer b.mu.Unlock()
	b.sent = append(slices.DeleteFunc(b.sent, func(old base) bool { return old.digest == digest }), base{digest, vector})
	b.sent = b.sent[max(0, len(b.sent)-keptBases):]
}

// find returns the vector that a request refers to.
func (b *baseVectors) find(digest []byte) (vv.Vector, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, base := range b.sent {
		if string(base.digest[:]) == string(digest) {
			return base.vector, true
		}
	}
	return nil, len(digest) == 0
}

func (b *baseVectors) heardFrom(member api.MemberID, vector vv.Vector) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.received == nil {
		b.received = map[api.MemberID]vv.Vector{}
	}
	b.received[member] = vector
}

// guess returns a vector that a member probably has, or nil. A member that has not been heard
// from in this run most likely has the same knowledge as this replica.
func (b *baseVectors) guess(member api.MemberID, knowledge vv.Vector) vv.Vector {
	b.mu.Lock()
	defer b.mu.Unlock()
	vector, heard := b.received[member]
	if !heard {
		vector = knowledge
	}
	if len(vector) <= shortVector {
		return nil
	}
	return vector
}
