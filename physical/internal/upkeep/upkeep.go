// Package upkeep frees disk space: by sweeps on a timer, and by dropping caches and history
// when a write needs the room. Its timer also drives the scrub.
package upkeep

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/settings"
)

const (
	upkeepInterval = time.Minute
	sweepInterval  = 24 * time.Hour
	// sweepGap keeps sweeps, which read every record, from following each other.
	sweepGap    = 10 * time.Minute
	sweepGrowth = 256 << 20 // bytes of possible garbage that bring a sweep forward
	// scrubStep checks 45 GiB a day, at about a thousandth of a core.
	scrubStep = 32 << 20
	// scrubsAtOnce keeps a node with many volumes from scrubbing them all in one tick.
	scrubsAtOnce = 8
)

// Node is the upkeep of all the replicas on one disk. It is a diskspace.Reclaimer.
type Node struct {
	db       *kv.DB
	settings *settings.Node
	log      *slog.Logger
	volumes  func() []*Volume

	reclaiming  sync.Mutex    // one search for room at a time
	reclaims    atomic.Uint64 // how often one has freed something
	damageFound chan struct{}
}

// NewNode returns a node's upkeep. It calls volumes each time that it needs them.
func NewNode(db *kv.DB, local *settings.Node, log *slog.Logger, volumes func() []*Volume) *Node {
	return &Node{db: db, settings: local, log: log, volumes: volumes, damageFound: make(chan struct{}, 1)}
}

// Run sweeps, scrubs and heals, until the context ends.
func (n *Node) Run(ctx context.Context) {
	ticker := time.NewTicker(upkeepInterval)
	defer ticker.Stop()
	for {
		routine := false
		select {
		case <-ctx.Done():
			return
		case <-n.damageFound:
		case <-ticker.C:
			routine = true
		}
		if routine {
			n.enforceHistoryShare()
		}
		volumes, scrubs := n.volumes(), 0
		for _, i := range rand.Perm(len(volumes)) {
			v := volumes[i]
			var err error
			if routine {
				err = v.sweepIfDue(ctx)
			}
			if routine && scrubs < scrubsAtOnce {
				wasDue, scrubErr := v.checker.Scrub(ctx, scrubStep)
				if err = errors.Join(err, scrubErr); wasDue {
					scrubs++
				}
			}
			if err = errors.Join(err, v.checker.HealKnownDamage(ctx, routine)); err != nil && ctx.Err() == nil && !errors.Is(err, api.ErrClosed) {
				n.log.Warn("upkeep failed", "volume", v.replica.ID, "error", err)
			}
		}
	}
}

// ReportDamage wakes Run.
func (n *Node) ReportDamage() {
	select {
	case n.damageFound <- struct{}{}:
	default:
	}
}

// SetRetention applies the Percent at once, and the Age at each volume's next sweep, which it
// brings forward.
func (n *Node) SetRetention(retention settings.Retention) error {
	err := n.settings.SaveRetention(retention)
	for _, v := range n.volumes() {
		err = errors.Join(err, v.replica.QueueSetting(sweptSetting, nil))
	}
	n.enforceHistoryShare()
	return err
}
