package apply

import (
	"cmp"
	"slices"
	"time"

	"ficus/api"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/fsops"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/units"
	"ficus/vv"
)

// This file makes merged records visible. A row goes through these states:
//
//	              Known   Published   the user sees
//	at first      v1      nil         v1
//	after Merge   v2      v1          v1
//	published     v2      nil         v2
//
// A row stays in the middle state while it is deferred; deferrals.go says when.

// removalPause is how long after Tree.LastPause the paused files stay deferred.
const removalPause = 2 * time.Second

// Backlog is what Publish could not finish.
type Backlog struct {
	// Missing lists the versions whose bytes must be stored here, and are not.
	Missing []api.Content
	// FetchRules gives the rule of each Missing version for which a policy says when to fetch.
	FetchRules map[vv.Stamp]api.Rule
	// Policies lists the policies whose files are all stored, or among the Missing.
	Policies []api.PolicyID
	// InUse lists the paths at which a program keeps an older version in use.
	InUse []string
	// NoRoom lists the paths of the Missing versions that do not fit the disk.
	NoRoom []string
	// Retry says that a later Publish may get further, once time has passed or a file is closed.
	Retry bool
}

// Publish shows whatever is known and need not be deferred. It does not wait for a version of
// which lost reports that no member has the bytes. The transaction's source must be
// FromVersions.
//
// If newFiles is not nil, it is the rest of a merge that EndMerge has just ended. Until all
// are in, the knowledge is ahead of the rows, so after a crash they must be given again.
func Publish(tx *tree.Tx, lost func(vv.Stamp) bool, newFiles NewFiles) Backlog {
	if newFiles != nil {
		tx.Merging = true
	} else if tx.Merging {
		return Backlog{Retry: true}
	}
	if tx.Tree.Now().Sub(tx.Tree.LastPause).Abs() >= removalPause {
		tx.Tree.EndPauses()
	}
	// These steps change this node's own files, so they must not replace the sidecars beside them.
	own := tx.As(tree.FromCommand)
	last := tx.Last
	dirs, files, placeholders, revived := finishClosed(own)
	if tx.Last != last {
		tx.DeriveAndFlush() // so that the heads of units have those changes
	}
	pending := tx.Tree.Units.Pending(tx.View(), dirs, files)
	if moreDirs, moreFiles := markOwnChanges(tx, pending); len(moreDirs)+len(moreFiles) > 0 {
		dirs, files = append(dirs, moreDirs...), append(files, moreFiles...)
		pending = tx.Tree.Units.Pending(tx.View(), dirs, files)
	}
	wholes := planUnits(tx, pending, slices.Concat(dirs, files), lost)
	// New files can be shown one by one only if no unit holds any back.
	if newFiles != nil && !wholes.plain {
		files, newFiles = append(files, mergeNewFiles(tx, newFiles)...), nil
		wholes = planUnits(tx, tx.Tree.Units.Pending(tx.View(), dirs, files), slices.Concat(dirs, files), lost)
	}
	if tx.Err != nil {
		return Backlog{}
	}
	wholes.record(tx)
	publishFolders(tx, dirs, wholes)
	wholes.writeHeldSides(tx)
	plan := planDeferrals(tx, files, wholes, lost)
	var scratch []api.ObjectID
	mayBeTrashed := slices.Clip(dirs)
	for _, id := range files {
		tx.CommitIfLarge()
		row := tx.Row(id)
		deferred, side := plan.deferred[id] || wholes.held[id], wholes.records[id]
		if !deferred && side == nil {
			rewriteShownVersion(tx, row, plan)
		}
		if rewritePlaceholders(tx, row); !deferred {
			publishAs(tx, row, side, wholes.members[id])
		}
		if units.MayBeMoot(row.FirstPlace().Name) {
			scratch = append(scratch, id)
		}
		if tx.InTrash(row.FirstPlace()) {
			mayBeTrashed = append(mayBeTrashed, id)
		}
	}
	publishNewFiles(tx, newFiles, plan, lost)
	for _, id := range wholes.last {
		if row := tx.Row(id); row.Published != nil {
			tx.Edit(row)
			row.Published = nil
		}
	}
	tx.Tree.DefersFiles = len(plan.deferred) > 0
	tx.ResolveNames()
	dropMootConflicts(tx, scratch)
	prunePlaceholderFolders(tx, placeholders)
	tx.ResolveNames()
	fsops.RescueFromTrash(tx, mayBeTrashed) // a new file is found through its folder, whose time changed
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
			if row.Known.HasPlaceholders() {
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

// publishFolders defers a folder only with its unit, so other deferred files always have a place.
// Each batch
// includes its folders' ancestors, or they would be in lost+found until a later batch.
func publishFolders(tx *tree.Tx, dirs []api.ObjectID, wholes *unitPlan) {
	for step := range slices.Chunk(dirs, tx.Tree.Config.Batch) {
		var moved []*rowstore.Row
		for _, id := range step {
			for row := tx.Row(id); row.IsDir() && row.Published != nil && !row.Private && !wholes.held[row.ID()]; {
				side := wholes.records[row.ID()]
				if side != nil && side.Same(row.Published) {
					break
				}
				if publishFolder(tx, row, side, wholes.members[row.ID()]) {
					moved = append(moved, row)
				}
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

// publishFolder is publishAs for a folder. It reports whether the folder must be placed again.
func publishFolder(tx *tree.Tx, row *rowstore.Row, records *api.Object, inUnit bool) (moved bool) {
	next := cmp.Or(records, &row.Known)
	if moved = !slices.EqualFunc(row.Object().Names, next.Names, func(a, b api.Name) bool { return a.Origin == b.Origin }); moved {
		tx.KeepForLocals(row, row.KeptForLocals && !next.Linked())
	}
	publishAs(tx, row, records, inUnit)
	return moved
}

// publishRow shows what is known of an object.
func publishRow(tx *tree.Tx, row *rowstore.Row) { publishAs(tx, row, nil, false) }

// publishAs shows one side's records of an object, or with nil all that is known.
func publishAs(tx *tree.Tx, row *rowstore.Row, records *api.Object, inUnit bool) {

	if row.Published == nil || records != nil && records.Same(row.Published) {
		return
	}
	// To users and their programs, a version that was only written again is no change.
	if inUnit && row.Visible() && isRestamp(row, cmp.Or(records, &row.Known)) {
		tx.Edit(row)
		e := tx.Edits[row.ID()]
		e.Restamped = e.Was.Object().Same(row.Published)
		defer func(ctime api.Time) { row.Ctime = ctime }(row.Ctime)
	}
	before, extendable := row.Content(), row.Visible()
	if tx.ChangeRecords(row, func() { row.Published = records }) && row.Content() != nil {
		if side := row.Content(); !extendable || side.Data.Size <= before.Data.Size || !tx.Tree.Files.Extend(row.ID(), row.Generation, *side) {
			tx.NewGeneration(row)
		}
	}
	if records == nil {
		tx.Events.NoteAutoResolved(row)
	}
}

func isRestamp(row *rowstore.Row, next *api.Object) bool {
	var content *api.Content
	if siblings := next.Siblings(); len(siblings) > 0 {
		content = siblings[len(siblings)-1]
	}
	return next.Mtime(content) == row.Published.Mtime(row.Content()) && units.SameButTimes(row.Published, next)
}

// rewriteShownVersion writes the shown version again, when it is about to be replaced by one
// whose bytes are lost. The two then stand as a conflict, and the stored bytes survive.
func rewriteShownVersion(tx *tree.Tx, row *rowstore.Row, plan *deferrals) {
	if !plan.wouldShowLost(tx, row) {
		return
	}
	// Several replicas may do this, and the alias makes their copies one version.
	again := *row.Content()
	again.Ancestry, again.Alias = row.Published.Lineage(&again), tree.ResolutionStamp([]vv.Stamp{again.Stamp}, &again)
	again.Mtime, again.Place = row.Published.Mtime(row.Content()), row.Dentries[0].Place
	tx.AddVersion(row, api.Object{}, again, false)
}

// FileClosed must be called when a file's last handle closes. It reports whether Publish has work
// to do on the file or its database.
func FileClosed(tx *tree.Tx, row *rowstore.Row) bool {
	for _, dentry := range row.Dentries {
		if len(tx.Bucket(dentry.BucketKey()).Files) > 1 {
			tx.MarkDirty(dentry.BucketKey()) // it may have been shown in place of a duplicate
		}
	}
	files := tx.DatabaseFiles(row)
	return tx.AwaitsPublish(row) || len(files) > 0 && tx.AwaitsPublish(files[0])
}
