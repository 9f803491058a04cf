package upkeep

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"time"

	"ficus/api"
	"ficus/physical/internal/content"
	"ficus/physical/internal/core"
	"ficus/physical/internal/fsck"
	"ficus/physical/internal/history"
	"ficus/physical/internal/settings"
	"ficus/physical/internal/tree/rowstore"
)

// Volume is the upkeep of one replica.
type Volume struct {
	replica *core.Replica
	log     *history.Log
	checker *fsck.Checker
	node    *Node // nil for a replica outside a store
	// sweeping is held for the whole of a sweep.
	sweeping sync.Mutex

	// Node.reclaiming guards these.
	lastSearch lastSearch
	restores   int // restores under way

	// Only Node.Run uses these.
	failed       time.Time // when a sweep last failed
	delayedSince time.Time // since when a sweep has waited for a transfer
}

// NewVolume returns a replica's upkeep. There must be only one for each replica. The node may be nil.
func NewVolume(replica *core.Replica, log *history.Log, checker *fsck.Checker, node *Node) *Volume {
	return &Volume{replica: replica, log: log, checker: checker, node: node}
}

// sweptSetting holds the extent after the last sweep, so that a restart does not cause another.
const sweptSetting = "physical/swept"

// extent is the bytes in a replica's packs, and those that its files account for.
type extent struct {
	At          api.Time
	Size, Shown int64
}

func (v *Volume) extent() extent {
	current := extent{At: v.replica.Now(), Size: v.replica.Size()}
	if !v.replica.OnDemand() {
		current.Shown = v.replica.Status().Shown
	}
	return current
}

// NoteSweep records that the replica has no garbage now.
func (v *Volume) NoteSweep() error {
	return settings.QueueRecord(&v.replica.Local, sweptSetting, v.extent())
}

func (v *Volume) lastSweep() (last extent, known bool) {
	value, _ := v.replica.Setting(sweptSetting) // the sweep that follows reports a failure
	_, err := binary.Decode(value, binary.BigEndian, &last)
	return last, err == nil
}

// Sweep expires old history and frees the content that nothing refers to any
// more. It returns the bytes freed.
func (v *Volume) Sweep(ctx context.Context) (freed int64, err error) { return v.sweep(ctx, false) }

// sweep is Sweep. With diskFull it also frees the content that only a tombstone refers to, as
// that may wait long for an absent member. A concurrent rename can revive the file, but
// whoever renamed it has the bytes, unless that member is on demand.
func (v *Volume) sweep(ctx context.Context, diskFull bool) (freed int64, err error) {
	v.sweeping.Lock()
	defer v.sweeping.Unlock()
	if err := v.expireHistory(); err != nil {
		return 0, err
	}
	diskFull = diskFull && !v.needsTombstones()
	v.replica.Dropped.Store(0)
	freed, err = v.sweepBlobs(ctx, diskFull, false)
	// Nothing can be freed while a version's list of chunks is unreadable, since any chunk may
	// be in it. So heal, and sweep again without the damaged versions that are not in use.
	if errors.Is(err, api.ErrDamaged) {
		if _, err = v.replica.Fetcher.Heal(ctx); err == nil {
			freed, err = v.sweepBlobs(ctx, diskFull, true)
		}
	}
	if errors.Is(err, api.ErrDamaged) {
		return freed, fmt.Errorf("%w; no space is freed until the files that `ficus fsck` names are repaired or removed", err)
	} else if err == nil {
		_ = v.NoteSweep() // without it the next one only comes early
	}
	return freed, err
}

// needsTombstones reports whether a removed file's content must stay even on a full disk.
func (v *Volume) needsTombstones() bool {
	reliedOn := v.replica.Hooks.Load().ReliedOn
	return v.replica.OnDemand() || reliedOn != nil && reliedOn()
}

func (v *Volume) sweepBlobs(ctx context.Context, diskFull, dropDamagedPast bool) (int64, error) {
	lists := v.replica.Blobs.Begin()
	defer lists.Close()
	damaged := func(ref api.Ref) bool {
		return errors.Is(content.Walk(lists, ref, func(api.Ref) error { return nil }), api.ErrDamaged)
	}
	return v.replica.Blobs.Sweep(ctx, func(mark func(api.Ref)) error {
		records, err := v.replica.DurableSnapshot()
		if err != nil {
			return err
		}
		defer records.Close()
		return EachContent(ctx, records, func(ref api.Ref, why KeepReason) {
			if why == inUse || (why == inHistory || !diskFull) && (!dropDamagedPast || !damaged(ref)) {
				mark(ref)
			}
		})
	})
}

// KeepReason says why some content is kept.
type KeepReason uint8

const (
	inUse KeepReason = iota
	inHistory
	inTombstone
)

// EachContent visits all content that the rows and the log refer to, with the reason to keep it.
func EachContent(ctx context.Context, records *rowstore.Snapshot, visit func(api.Ref, KeepReason)) error {
	err := records.Rows(func(row *rowstore.Row) error {
		why := inTombstone
		if row.Visible() || row.Published != nil || row.Draft != nil || len(row.Known.Siblings()) > 0 {
			why = inUse
		}
		for _, ref := range row.Refs() {
			visit(ref, why)
		}
		return ctx.Err()
	})
	return errors.Join(err, records.Events(0, func(event api.Event) bool {
		for _, ref := range history.Refs(&event) {
			visit(ref, inHistory)
		}
		return true
	}))
}

func (v *Volume) expireHistory() (err error) {
	retention := settings.DefaultRetention
	if v.node != nil {
		if retention, err = v.node.settings.Retention(); err != nil {
			return err
		}
	}
	return v.log.TrimHistory(retention.Age)
}

func (v *Volume) sweepIsDue() bool {
	now := v.replica.Options.Now()
	if now.Sub(v.failed).Abs() < sweepGap {
		return false
	}
	if last, known := v.lastSweep(); known {
		// Growth that new files account for is not garbage.
		current := v.extent()
		age, grown := v.replica.Since(last.At), current.Size-last.Size-max(0, current.Shown-last.Shown)
		if age < sweepInterval && grown < max(sweepGrowth, last.Size/4) && (age < sweepGap || v.replica.Dropped.Load() == 0) {
			return false
		}
	}
	// Put off a sweep that would take the chunks of partly fetched files, or of files whose
	// records a resync has yet to bring back. But not for ever, as those may never come.
	if v.delayedSince.IsZero() {
		v.delayedSince = now
	}
	status := v.replica.Status()
	awaits := len(status.Missing) > 0 || status.NeedsResync && len(v.replica.Members()) != 1
	return !awaits || now.Sub(v.delayedSince).Abs() >= sweepInterval
}

func (v *Volume) sweepIfDue(ctx context.Context) error {
	if !v.sweepIsDue() {
		return nil
	}
	v.delayedSince = time.Time{}
	_, err := v.Sweep(ctx)
	if err != nil {
		v.failed = v.replica.Options.Now()
	}
	return err
}

// SweepExcept frees all content except what keep marks, and what is open.
func (v *Volume) SweepExcept(ctx context.Context, keep func(mark func(api.Ref)) error) (freed int64, err error) {
	v.sweeping.Lock()
	defer v.sweeping.Unlock()
	return v.replica.Blobs.Sweep(ctx, keep)
}
