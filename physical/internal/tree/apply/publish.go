package apply

import (
	"slices"
	"time"

	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/fsops"
	"ficus/physical/internal/tree/rowstore"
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

// Publish shows whatever is known and no longer deferred. It is told which
// versions' bytes no member has, and so are not worth waiting for.
// The transaction's source must be FromVersions.
//
// If new files is not nil, it is the rest of a merge that EndMerge has just ended. Until all are
// in, the knowledge is ahead of the rows, so after a crash they must be given again.
func Publish(tx *tree.Tx, lost func(vv.Stamp) bool, newFiles NewFiles) Backlog {
	if newFiles != nil {
		tx.Merging = true
	} else if tx.Merging {
		return Backlog{Retry: true}
	}
	if tx.Tree.Now().Sub(tx.Tree.LastRemoval).Abs() >= removalPause {
		tx.Tree.EndPauses()
	}
	// This node's own files keep the sidecars that lie beside them.
	own := tx.As(tree.FromCommand)
	dirs, files, placeholders, revived := finishClosed(own)
	publishFolders(tx, dirs)
	plan := planDeferrals(tx, files, lost)
	for _, id := range files {
		tx.CommitIfLarge()
		row := tx.Row(id)
		if !plan.deferred[id] {
			rewriteShownVersion(tx, row, plan)
		}
		if rewritePlaceholders(tx, row); !plan.deferred[id] {
			publishRow(tx, row)
		}
	}
	publishNewFiles(tx, newFiles, plan, lost)
	tx.ResolveNames()
	prunePlaceholderFolders(tx, placeholders)
	tx.ResolveNames()
	plan.Policies = followPolicies(tx)
	plan.Retry = shareFormerLocals(own) || revived || plan.Retry
	return plan.Backlog
}

// finishClosed does the work that waited for files to be closed, and lists the shared rows that
// are still pending. It reports whether an open local file has yet to be forked.
func finishClosed(tx *tree.Tx) (dirs, files, placeholders []api.ObjectID, revived bool) {
	for _, id := range tx.Indexed(rowstore.PendingRows) {
		tx.CommitIfLarge()
		switch row := tx.Row(id); {
		case row.Local:
			// A peer has revived the id that this local object had when it was shared.
			if !tx.OpenState(row).Open {
				forkLocal(tx, row)
			}
			revived = revived || row.Local
		case row.IsDir():
			dirs = append(dirs, id)
			if row.Known.HasStandIns() {
				placeholders = append(placeholders, id)
			}
		case row.Private && !tx.OpenState(row).Open:
			tx.Discard(row) // an unnamed file that was never linked
		case !row.Private:
			if row.Draft != nil && !tx.DatabaseOpen(row) {
				fsops.SealDatabase(tx, row, false, vv.Stamp{})
				tx.ResolveNames()
			}
			files = append(files, id)
		}
	}
	return dirs, files, placeholders, revived
}

// publishFolders never holds a folder back, so held files always have a place.
// Each step takes a folder's ancestors along, or it would be an orphan till then.
func publishFolders(tx *tree.Tx, dirs []api.ObjectID) {
	for step := range slices.Chunk(dirs, tx.Tree.Config.Batch) {
		var moved []*rowstore.Row
		for _, id := range step {
			for row := tx.Row(id); row.IsDir() && row.Published != nil && !row.Private; {
				if !slices.EqualFunc(row.Published.Names, row.Known.Names, func(a, b api.Name) bool { return a.Origin == b.Origin }) {
					moved = append(moved, row)
					tx.KeepForLocals(row, row.KeptForLocals && !row.Known.Linked())
				}
				publishRow(tx, row)
				if name := row.FolderName(); name != nil {
					row = tx.Row(name.Place.Parent)
				}
			}
		}
		if len(moved) > 0 {
			tx.PlaceFolders(moved)
		}
		tx.ResolveNames()
		tx.CommitIfLarge()
	}
}

// publishRow shows what is known of an object.
func publishRow(tx *tree.Tx, row *rowstore.Row) {
	if row.Published == nil {
		return
	}
	before, extendable := row.Content(), row.Visible()
	if tx.ChangeRecords(row, func() { row.Published = nil }) && row.Content() != nil {
		if side := row.Content(); !extendable || side.Data.Size <= before.Data.Size || !tx.Tree.Files.Extend(row.ID(), row.Generation, *side) {
			tx.NewGeneration(row)
		}
	}
	tx.Events.NoteAutoResolved(row)
}

// rewriteShownVersion writes the shown version again, when it is about to give way to one
// whose bytes are lost. The two then stand as a conflict.
func rewriteShownVersion(tx *tree.Tx, row *rowstore.Row, plan *deferrals) {
	if !plan.wouldShowLost(tx, row) {
		return
	}
	// Several replicas may do this, and the alias makes their copies one version.
	again := *row.Content()
	again.Ancestry, again.Alias = row.Published.Lineage(&again), tree.AliasOf([]vv.Stamp{again.Stamp}, &again)
	again.Mtime, again.Place = row.Published.Mtime(row.Content()), row.Dentries[0].Place
	tx.AddVersion(row, api.Object{}, again, false)
}

// Closed is told that a file's last handle has gone. It reports whether Publish
// was waiting for that.
func Closed(tx *tree.Tx, row *rowstore.Row) bool {
	for _, dentry := range row.Dentries {
		if len(tx.Bucket(dentry.BucketKey()).Files) > 1 {
			tx.MarkDirty(dentry.BucketKey()) // it may have been shown in place of a duplicate
		}
	}
	files := tx.DatabaseFiles(row)
	return row.IsPending() || len(files) > 0 && files[0].IsPending()
}
