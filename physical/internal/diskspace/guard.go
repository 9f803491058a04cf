// Package diskspace checks writes against the free space, and has room made for them.
package diskspace

import (
	"errors"
	"math"

	"ficus/api"
	"ficus/physical/internal/kv"
)

// Reclaimer frees space on a node's disk.
type Reclaimer interface {
	// Reclaims counts the times that something was freed.
	Reclaims() uint64
	// MakeRoom frees space until a table has room for some bytes. It reports whether this call
	// or another has freed anything since Reclaims returned before.
	MakeRoom(table *kv.Table, bytes int64, need kv.Need, before uint64) bool
	// Space counts as free whatever MakeRoom could free.
	Space() (total, free int64, err error)
}

// Guard checks one replica's writes against the free space. Making room sweeps every
// replica in turn, so the caller must not hold any Replica.mu, or be part of a sweep. It may
// hold an open file's lock. Package core gives the order.
type Guard struct {
	Table *kv.Table
	// Reclaimer is nil for a replica outside a store.
	Reclaimer Reclaimer
	// Spare, if set, gives the free space of a replica in memory.
	Spare func() int64
}

// Reserve returns nil if the disk can take some bytes, after dropping caches and history if
// need be. No history is dropped for growth that would not fit even so.
func (g Guard) Reserve(bytes int64, need kv.Need) error {
	return g.retry(func() error { return g.Table.Room(bytes, need) }, func(before uint64) bool { return g.Reclaimer.MakeRoom(g.Table, bytes, need, before) })
}

// Retry repeats a write that failed for lack of space, as long as room can be made for
// its next step. A caller that knows how much is to come calls Reserve first.
func (g Guard) Retry(write func() error) error {
	return g.retry(write, func(before uint64) bool {
		if g.Table.Room(kv.ReliefRoom, kv.Relief) != nil {
			return g.Reclaimer.MakeRoom(g.Table, 0, kv.Relief, before)
		}
		return g.Reclaimer.MakeRoom(g.Table, 2*api.MaxBlob, kv.Growth, before)
	})
}

func (g Guard) retry(write func() error, makeRoom func(before uint64) bool) error {
	if g.Reclaimer == nil {
		return write()
	}
	for {
		before := g.Reclaimer.Reclaims()
		if err := write(); !errors.Is(err, api.ErrNoSpace) || !makeRoom(before) {
			return err
		}
	}
}

// Space returns the size of the disk, and how much of it a write could have.
func (g Guard) Space() (total, free int64, err error) {
	switch {
	case g.Reclaimer != nil:
		return g.Reclaimer.Space()
	case g.Spare != nil:
		return 0, g.Spare(), nil
	}
	return 0, math.MaxInt64, nil
}
