package physical

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"

	"ficus/api"
	"ficus/physical/internal/content"
	"ficus/physical/internal/tree/rowstore"
)

// sweptSetting holds the extent after the last sweep, so that a restart causes none.
const sweptSetting = "physical/swept"

// extent is the bytes in a replica's packs, and those that its files account for.
type extent struct {
	At          api.Time
	Size, Shown int64
}

func (r *Replica) extent() extent {
	current := extent{At: r.now(), Size: r.Size()}
	if !r.OnDemand() {
		current.Shown = r.Standing().Shown
	}
	return current
}

func (r *Replica) noteSweep() error {
	value, err := binary.Append(nil, binary.BigEndian, r.extent())
	if err != nil {
		return err
	}
	return r.QueueSetting(sweptSetting, value)
}

func (r *Replica) lastSweep() (last extent, known bool) {
	value, _ := r.Setting(sweptSetting) // the sweep that follows reports a failure
	_, err := binary.Decode(value, binary.BigEndian, &last)
	return last, err == nil
}

// Sweep expires old history and frees the content that nothing refers to any
// more. It returns the bytes freed.
func (r *Replica) Sweep(ctx context.Context) (freed int64, err error) { return r.sweep(ctx, false) }

// sweep, on a full disk, keeps nothing for a removed file's tombstone, which may
// wait long for an absent member. A concurrent rename can bring the file back, but
// whoever made that has the bytes, unless it is on demand.
func (r *Replica) sweep(ctx context.Context, diskFull bool) (freed int64, err error) {
	r.sweeping.Lock()
	defer r.sweeping.Unlock()
	if err := r.expireHistory(); err != nil {
		return 0, err
	}
	diskFull = diskFull && !r.needsTombstones()
	r.upkeep.dropped.Store(0)
	freed, err = r.sweepBlobs(ctx, diskFull, false)
	// Nothing goes while a file's list of chunks cannot be read, since any chunk may
	// be that file's. History is not worth that.
	if errors.Is(err, api.ErrDamaged) {
		if _, err = r.heal(ctx); err == nil {
			freed, err = r.sweepBlobs(ctx, diskFull, true)
		}
	}
	if errors.Is(err, api.ErrDamaged) {
		return freed, fmt.Errorf("%w; no space is freed until the files that `ficus fsck` names are repaired or removed", err)
	} else if err == nil {
		_ = r.noteSweep() // without it the next one only comes early
	}
	return freed, err
}

func (r *Replica) needsTombstones() bool {
	reliedOn := r.hooks.Load().ReliedOn
	return r.OnDemand() || reliedOn != nil && reliedOn()
}

func (r *Replica) sweepBlobs(ctx context.Context, diskFull, dropDamagedPast bool) (int64, error) {
	lists := r.blobs.Begin()
	defer lists.Close()
	damaged := func(ref api.Ref) bool {
		return errors.Is(content.Walk(lists, ref, func(api.Ref) error { return nil }), api.ErrDamaged)
	}
	return r.blobs.Sweep(ctx, func(mark func(api.Ref)) error {
		records, err := r.durable()
		if err != nil {
			return err
		}
		defer records.Close()
		return eachContent(ctx, records, func(ref api.Ref, why reason) {
			if why == inUse || (why == inHistory || !diskFull) && (!dropDamagedPast || !damaged(ref)) {
				mark(ref)
			}
		})
	})
}

// reason says why some content is kept.
type reason uint8

const (
	inUse reason = iota
	inHistory
	inTombstone
)

func eachContent(ctx context.Context, records *rowstore.Snapshot, visit func(api.Ref, reason)) error {
	err := records.Rows(func(row *rowstore.Row) error {
		why := inTombstone
		if row.Visible() || row.Published != nil || row.Draft != nil || len(row.Known.Sides()) > 0 {
			why = inUse
		}
		for _, ref := range row.Refs() {
			visit(ref, why)
		}
		return ctx.Err()
	})
	return errors.Join(err, records.Events(0, func(event api.Event) bool {
		for _, ref := range goneRefs(event) {
			visit(ref, inHistory)
		}
		return true
	}))
}
