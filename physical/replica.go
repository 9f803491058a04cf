package physical

import (
	"context"
	"errors"
	"time"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/core"
	"ficus/physical/internal/exchange"
	"ficus/physical/internal/fsck"
	"ficus/physical/internal/history"
	"ficus/physical/internal/inventory"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/ondemand"
	"ficus/physical/internal/restore"
	"ficus/physical/internal/upkeep"
	"ficus/vv"
)

// Replica is one volume on this node. It is an api.Files and an api.Registry. methods.go
// lists most of its methods, by topic.
type Replica struct {
	treeAccess
	conflicts
	volumeState
	contents
	exchanges
	surveys
	checks
	evictions

	core     *core.Replica
	exchange *exchange.Exchange
	log      *history.Log
	upkeep   *upkeep.Volume
}

// assemble gives a replica the parts that lie above its core. The node may be nil.
func assemble(c *core.Replica, node *upkeep.Node) *Replica {
	r, checker := &Replica{core: c, exchange: exchange.New(c), log: history.NewLog(c)}, fsck.NewChecker(c)
	r.upkeep = upkeep.NewVolume(c, r.log, checker, node)
	r.treeAccess, r.conflicts, r.volumeState, r.contents = c, c, c, c.Fetcher
	r.exchanges, r.surveys, r.checks, r.evictions = r.exchange, inventory.New(c), checker, ondemand.NewManager(c, r.upkeep)
	return r
}

// NewMemory returns an empty replica that has no disk, for simulations.
func NewMemory(id api.VolumeID, self api.MemberID, options Options) (*Replica, error) {
	r, err := inMemory(id, kv.NewMemory(), options)
	if err != nil {
		return nil, err
	}
	return r, r.SetSelf(self)
}

// Restart returns what a replica from NewMemory would be after a power cut. The
// original is not affected, so this also makes a backup or a clone.
func (r *Replica) Restart() (*Replica, error) {
	return inMemory(r.Volume(), r.core.Table.Durable(), r.core.Options)
}

func inMemory(id api.VolumeID, table *kv.Table, options Options) (*Replica, error) {
	options.Manual = true
	c, err := core.Open(id, table, blob.NewMemory(table), nil, core.WithDefaults(options))
	if err != nil {
		return nil, err
	}
	return assemble(c, nil), nil
}

// Inventory returns the means to list what the replica has, and to prove that it can read it.
func (r *Replica) Inventory() Inventory { return inventory.New(r.core) }

// CountUnsent counts the files and folders with an update that the vector elsewhere does not
// cover, or with unsealed writes. A change to a folder's mtime alone does not count.
func (r *Replica) CountUnsent(elsewhere vv.Vector) (int64, error) {
	return r.Inventory().CountUnsent(elsewhere, elsewhere.Has)
}

// History lists the versions that a path has had, the latest first.
func (r *Replica) History(path string) ([]Revision, error) { return r.log.History(path) }

// TrimHistory drops the events older than keep, and thins out the rest. Merge bases stay.
func (r *Replica) TrimHistory(keep time.Duration) error { return r.log.TrimHistory(keep) }

// ReachOf says how far back a replica's history goes. It is cheap.
func ReachOf(r *Replica) (Reach, error) { return r.log.Reach() }

// Restore brings back a file or folder from history. It fails with api.ErrNotFound
// if history has no such thing, or does not go back so far.
func (r *Replica) Restore(ctx context.Context, restoring Restoring) error {
	defer r.upkeep.ProtectHistory()()
	return restore.Run(ctx, r.log, restoring)
}

// Removals lists the removals at or below a path that could belong to the latest run of them,
// such as one `rm -r`. The latest comes first.
func Removals(r *Replica, path string) ([]Removal, error) { return restore.Removals(r.core, path) }

// Sweep expires old history and frees the content that nothing refers to any
// more. It returns the bytes freed.
func (r *Replica) Sweep(ctx context.Context) (freed int64, err error) { return r.upkeep.Sweep(ctx) }

func (r *Replica) close() error {
	return errors.Join(r.core.EndWrites(), r.Seal(), r.exchange.BetweenMerges(r.core.Close))
}
