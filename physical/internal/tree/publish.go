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
	// FetchRules gives the rule for those of them that policies say when to fetch.
	FetchRules map[vv.Stamp]api.Rule
	// Policies lists the policies whose files are all stored, or among the Missing.
	Policies []api.PolicyID
	// InUse lists the paths at which a program keeps an older version in use.
	InUse []string
	// NoRoom lists the paths of the Missing that do not fit the disk.
	NoRoom []string
	// Retry says that time alone, or a program letting go, may help.
	Retry bool
}

// EndPauses lets the next Publish show the sides that removals spared.
func (t *Tree) EndPauses() { clear(t.paused) }

// Publish shows whatever is known and no longer deferred. It is told which
// versions' bytes no member has, and so are not worth waiting for.
// The transaction's source must be FromVersions.
//
// If new files is not nil, it is the rest of a merge that EndMerge has just ended. Until all are
// in, the knowledge is ahead of the rows, so after a crash they must be given again.
func (tx *Tx) Publish(lost func(vv.Stamp) bool, newFiles NewFiles) Backlog {
	if newFiles != nil {
		tx.merging = true
	} else if tx.merging {
		return Backlog{Retry: true}
	}
	if tx.tree.Now().Sub(tx.tree.lastRemoval).Abs() >= removalPause {
		tx.tree.EndPauses()
	}
	// This node's own files keep the sidecars that lie beside them.
	own := tx.As(FromCommand)
	dirs, files, placeholders, revived := own.finishClosed()
	tx.publishFolders(dirs)
	plan := tx.planDeferrals(files, lost)
	for _, id := range files {
		tx.commitIfLarge()
		row := tx.Row(id)
		if !plan.deferred[id] {
			tx.rewriteShownVersion(row, plan)
		}
		if tx.rewritePlaceholders(row); !plan.deferred[id] {
			tx.publishRow(row)
		}
	}
	tx.publishNewFiles(newFiles, plan, lost)
	tx.resolveNames()
	tx.prunePlaceholderFolders(placeholders)
	tx.resolveNames()
	plan.Policies = tx.followPolicies()
	plan.Retry = own.shareFormerLocals() || revived || plan.Retry
	return plan.Backlog
}

// finishClosed does the work that waited for files to be closed, and lists the shared rows that
// are still pending. It reports whether an open local file has yet to be forked.
func (tx *Tx) finishClosed() (dirs, files, placeholders []api.ObjectID, revived bool) {
	for _, id := range tx.indexed(pendingRows) {
		tx.commitIfLarge()
		switch row := tx.Row(id); {
		case row.Local:
			// A peer has revived the id that this local object had when it was shared.
			if !tx.openState(row).Open {
				tx.forkLocal(row)
			}
			revived = revived || row.Local
		case row.isDir():
			dirs = append(dirs, id)
			if row.Known.HasStandIns() {
				placeholders = append(placeholders, id)
			}
		case row.Private && !tx.openState(row).Open:
			tx.discard(row) // an unnamed file that was never linked
		case !row.Private:
			if row.Draft != nil && !tx.databaseOpen(row) {
				tx.SealDatabase(row, false, vv.Stamp{})
				tx.resolveNames()
			}
			files = append(files, id)
		}
	}
	return dirs, files, placeholders, revived
}

// publishFolders never holds a folder back, so held files always have a place.
// Each step takes a folder's ancestors along, or it would be an orphan till then.
func (tx *Tx) publishFolders(dirs []api.ObjectID) {
	for step := range slices.Chunk(dirs, tx.tree.config.Batch) {
		var moved []*Row
		for _, id := range step {
			for row := tx.Row(id); row.isDir() && row.Published != nil && !row.Private; {
				if !slices.EqualFunc(row.Published.Names, row.Known.Names, func(a, b api.Name) bool { return a.Origin == b.Origin }) {
					moved = append(moved, row)
					tx.keepForLocals(row, row.KeptForLocals && !row.Known.Linked())
				}
				tx.publishRow(row)
				if name := row.folderName(); name != nil {
					row = tx.Row(name.Place.Parent)
				}
			}
		}
		if len(moved) > 0 {
			tx.placeFolders(moved)
		}
		tx.resolveNames()
		tx.commitIfLarge()
	}
}

// publishRow shows what is known of an object.
func (tx *Tx) publishRow(row *Row) {
	if row.Published == nil {
		return
	}
	before, extendable := row.Content(), row.Visible()
	if tx.changeRecords(row, func() { row.Published = nil }) && row.Content() != nil {
		if side := row.Content(); !extendable || side.Data.Size <= before.Data.Size || !tx.tree.Files.Extend(row.ID(), row.Generation, *side) {
			tx.newGeneration(row)
		}
	}
	tx.events.noteAutoResolved(row)
}

// rewriteShownVersion writes the shown version again, when it is about to give way to one
// whose bytes are lost. The two then stand as a conflict.
func (tx *Tx) rewriteShownVersion(row *Row, plan *deferrals) {
	if !plan.wouldShowLost(tx, row) {
		return
	}
	// Several replicas may do this, and the alias makes their copies one version.
	again := *row.Content()
	again.Ancestry, again.Alias = row.Published.Lineage(&again), aliasOf([]vv.Stamp{again.Stamp}, &again)
	again.Mtime, again.Place = row.Published.Mtime(row.Content()), row.Dentries[0].Place
	tx.addVersion(row, api.Object{}, again, false)
}

// Closed is told that a file's last handle has gone. It reports whether Publish
// was waiting for that.
func (tx *Tx) Closed(row *Row) bool {
	for _, dentry := range row.Dentries {
		if len(tx.bucket(dentry.bucketKey()).files) > 1 {
			tx.markDirty(dentry.bucketKey()) // it may have been shown in place of a duplicate
		}
	}
	files := tx.DatabaseFiles(row)
	return row.isPending() || len(files) > 0 && files[0].isPending()
}
