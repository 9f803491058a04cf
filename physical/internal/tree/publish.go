package tree

import (
	"slices"
	"time"

	"ficus/api"
	"ficus/vv"
)

// removalPause is how long after the last removal the spared sides stay hidden.
const removalPause = 2 * time.Second

// Backlog is what Publish could not finish.
type Backlog struct {
	// Missing lists the versions whose bytes are wanted and not stored.
	Missing []api.Content
	// Deferred gives the rule for those of them that policies say when to fetch.
	Deferred map[vv.Stamp]api.Rule
	// Holds lists the policies whose files are all stored, or among the Missing.
	Holds []api.PolicyID
	// Held lists the paths at which a program keeps an older version in use.
	Held []string
	// NoRoom lists the paths of the Missing that do not fit the disk.
	NoRoom []string
	// Retry says that time alone, or a program letting go, may help.
	Retry bool
}

// EndPauses lets the next Publish show the sides that removals spared.
func (t *Tree) EndPauses() { clear(t.paused) }

// Publish shows whatever is known and no longer held back. It is told which
// versions' bytes no member has, and so are not worth waiting for.
// The transaction's source must be FromVersions.
//
// If arrivals is not nil, it is the rest of a merge that EndMerge has just ended. Until all are
// in, the knowledge is ahead of the rows, so after a crash they must be given again.
func (tx *Tx) Publish(lost func(vv.Stamp) bool, arrivals Arrivals) Backlog {
	if arrivals != nil {
		tx.merging = true
	} else if tx.merging {
		return Backlog{Retry: true}
	}
	if tx.tree.Now().Sub(tx.tree.lastRemoval).Abs() >= removalPause {
		tx.tree.EndPauses()
	}
	// This node's own files keep the sidecars that lie beside them.
	own := tx.As(FromCommand)
	dirs, files, standIns, contested := own.finishClosed()
	tx.publishFolders(dirs)
	holds := tx.planHolds(files, lost)
	for _, id := range files {
		tx.pace()
		row := tx.Row(id)
		if !holds.held[id] {
			tx.rescue(row, holds)
		}
		if tx.restate(row); !holds.held[id] {
			tx.release(row)
		}
	}
	tx.admitArrivals(arrivals, holds, lost)
	tx.settle()
	tx.tendStandInFolders(standIns)
	tx.settle()
	holds.Holds = tx.followPolicies()
	holds.Retry = own.sortLocals() || contested || holds.Retry
	return holds.Backlog
}

// finishClosed does the work that waited for files to be closed, and lists the shared rows that
// are still pending. It reports whether an open local file has yet to be forked.
func (tx *Tx) finishClosed() (dirs, files, standIns []api.ObjectID, contested bool) {
	for _, id := range tx.indexed(pendingRows) {
		tx.pace()
		switch row := tx.Row(id); {
		case row.Local:
			// A peer has revived the id that this local object had when it was shared.
			if !tx.hold(row).Open {
				tx.secede(row)
			}
			contested = contested || row.Local
		case row.isDir():
			dirs = append(dirs, id)
			if row.Known.HasStandIns() {
				standIns = append(standIns, id)
			}
		case row.Private && !tx.hold(row).Open:
			tx.discard(row) // an unnamed file that was never linked
		case !row.Private:
			if row.Draft != nil && !tx.unitOpen(row) {
				tx.SealDatabase(row, false, vv.Stamp{})
				tx.settle()
			}
			files = append(files, id)
		}
	}
	return dirs, files, standIns, contested
}

// publishFolders never holds a folder back, so held files always have a place.
// Each step takes a folder's ancestors along, or it would be an orphan till then.
func (tx *Tx) publishFolders(dirs []api.ObjectID) {
	for step := range slices.Chunk(dirs, tx.tree.config.Batch) {
		var moved []*Row
		for _, id := range step {
			for row := tx.Row(id); row.isDir() && row.Served != nil && !row.Private; {
				if !slices.EqualFunc(row.Served.Names, row.Known.Names, func(a, b api.Name) bool { return a.Origin == b.Origin }) {
					moved = append(moved, row)
					tx.linger(row, row.Lingers && !row.Known.Linked())
				}
				tx.release(row)
				if name := row.folderName(); name != nil {
					row = tx.Row(name.Place.Parent)
				}
			}
		}
		if len(moved) > 0 {
			tx.reroute(moved)
		}
		tx.settle()
		tx.pace()
	}
}

// release shows what is known of an object.
func (tx *Tx) release(row *Row) {
	if row.Served == nil {
		return
	}
	before, extendable := row.Side(), row.Visible()
	if tx.change(row, func() { row.Served = nil }) && row.Side() != nil {
		if side := row.Side(); !extendable || side.Data.Size <= before.Data.Size || !tx.tree.Files.Extend(row.ID(), row.Generation, *side) {
			tx.renew(row)
		}
	}
	tx.events.noteSettled(row)
}

// rescue writes the shown version again, when it is about to give way to one
// whose bytes are lost. The two then stand as a conflict.
func (tx *Tx) rescue(row *Row, holds *holds) {
	if !holds.endangered(tx, row) {
		return
	}
	// Several replicas may do this, and the alias makes their copies one version.
	again := *row.Side()
	again.Ancestry, again.Alias = row.Served.Lineage(&again), aliasOf([]vv.Stamp{again.Stamp}, &again)
	again.Mtime, again.Place = row.Served.Mtime(row.Side()), row.Spots[0].Place
	tx.addVersion(row, api.Object{}, again, false)
}

// Closed is told that a file's last handle has gone. It reports whether Publish
// was waiting for that.
func (tx *Tx) Closed(row *Row) bool {
	for _, spot := range row.Spots {
		if len(tx.slot(spot.slot()).files) > 1 {
			tx.upset(spot.slot()) // it may have been shown in place of a twin
		}
	}
	unit := tx.Unit(row)
	return row.pending() || len(unit) > 0 && unit[0].pending()
}
