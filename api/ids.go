// Package api is the contract between Ficus's layers and between its nodes: record types and
// what they mean, error kinds, limits, and the interfaces that one layer offers the next.
// docs/internals/design.md explains the model.
package api

import (
	"encoding/hex"
	"fmt"
	"math"
	"time"

	"ficus/vv"
)

// VolumeID names a volume on every node.
type VolumeID [16]byte

func (id VolumeID) String() string { return hex.EncodeToString(id[:]) }

// NodeKey is a node's ed25519 public key.
type NodeKey [32]byte

func (key NodeKey) String() string { return hex.EncodeToString(key[:]) }

// MemberID names one incarnation of a node in one volume. It is random and
// never zero; a node that is invited again gets a new one.
type MemberID uint64

func (id MemberID) String() string { return fmt.Sprintf("%016x", uint64(id)) }

// ObjectID names an object for life. It is the stamp that created the object,
// or one of the fixed ids below.
type ObjectID vv.Stamp

// No daemon picks a writer below FirstWriter: those are reserved for the fixed object ids.
const (
	fixedWriter  vv.Writer = 0
	memberWriter vv.Writer = 1
	FirstWriter  vv.Writer = 256
)

var (
	// Root is the volume's top folder.
	Root = ObjectID{Writer: fixedWriter, Counter: 1}
	// LostAndFound is lost+found, which shows objects whose folder is gone.
	LostAndFound = ObjectID{Writer: fixedWriter, Counter: 2}
	// LedgerObject holds the volume's Ledger.
	LedgerObject = ObjectID{Writer: fixedWriter, Counter: 3}
)

// MemberObject is the id of the object that describes a member.
func MemberObject(id MemberID) ObjectID {
	return ObjectID{Writer: memberWriter, Counter: vv.Counter(id)}
}

// Member is the inverse of MemberObject.
func (id ObjectID) Member() (MemberID, bool) { return MemberID(id.Counter), id.Writer == memberWriter }

// IsZero reports whether id names no object.
func (id ObjectID) IsZero() bool { return id == ObjectID{} }

// Compare orders ids as the store and the exchange do.
func (id ObjectID) Compare(other ObjectID) int { return vv.Stamp(id).Compare(vv.Stamp(other)) }

func (id ObjectID) String() string { return vv.Stamp(id).String() }

// Inode is the object's inode number: the same after a restart and on every node. Writers are
// random, so their ranges do not overlap in practice.
func (id ObjectID) Inode() uint64 { return (uint64(id.Writer) + uint64(id.Counter)) & math.MaxInt64 }

// LinkID tells an object's names apart. The name that it was created with has
// the zero LinkID; a hard link has the stamp that made it.
type LinkID vv.Stamp

// Time is nanoseconds since 1970. It is shown to people and decides nothing.
type Time int64

// TimeOf converts t, clamped to the years 1678 to 2262.
func TimeOf(t time.Time) Time {
	switch {
	case t.Before(Time(math.MinInt64).Std()):
		return math.MinInt64
	case t.After(Time(math.MaxInt64).Std()):
		return math.MaxInt64
	}
	return Time(t.UnixNano())
}

// Std converts t to the standard library's type.
func (t Time) Std() time.Time { return time.Unix(0, int64(t)) }
