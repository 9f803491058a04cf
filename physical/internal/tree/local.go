package tree

import (
	"fmt"
	"slices"
	"strings"

	"ficus/api"
)

// This file keeps the files and folders that a policy makes local. They are private
// rows, so they have no stamps that a peer could hear of; and working on them writes
// no shared record either, not even their folder's time.

func (r *Row) isSidecar() bool { return r.Private && !r.Local }

// hostsLocals reports whether a shared folder has local entries.
func (r *Row) hostsLocals() bool { return r.Locals > 0 && !r.Local }

// Locals counts the local files and folders.
func (s *replicaState) Locals() int64 { return s.locals }

// visibility says who hears of an object, or of an operation.
type visibility uint8

const (
	shared visibility = iota
	// private objects are a database's sidecar files, and files without a name.
	private
	// local ones are kept on this node by a policy. An operation on them writes no shared record.
	local
)

func localIf(isLocal bool) visibility {
	if isLocal {
		return local
	}
	return shared
}

// localAt reports whether something new at a place would be local.
func (tx *ViewTx) localAt(at api.Place, isDir bool) bool {
	if tx.Row(at.Parent).Local {
		return true
	}
	if tx.tree.Placement() == nil {
		return false
	}
	// A local database's journals are of no use to anyone else.
	for _, suffix := range sidecarSuffixes {
		if name, found := strings.CutSuffix(at.Name, suffix); found && !isDir {
			if e, found := tx.find(api.Place{Parent: at.Parent, Name: name}); found && e.row.Local && !e.row.isDir() {
				return true
			}
		}
	}
	return tx.ruleAt(at, isDir).Local
}

// takesLocal is localAt for a name that is about to be taken. What is saved in place
// of a shared file is shared, or an edit would be a removal for everyone else.
func (tx *Tx) takesLocal(e entry, isDir bool, locality Locality) bool {
	if !tx.Row(e.at.Parent).Local && inStrict(tx.View(), e.at) {
		return false
	}
	if locality != ByPolicy {
		return locality == asLocal || tx.Row(e.at.Parent).Local
	}
	succeeds := e.row != nil && !e.row.Private || e.row == nil && !isDir && tx.tree.saves.awaits(e.at, tx.time())
	return tx.Row(e.at.Parent).Local || !succeeds && tx.localAt(e.at, isDir)
}

func (tx *Tx) countLocal(parent api.ObjectID, more int64) {
	row := tx.Row(parent)
	tx.edit(row)
	row.Locals += more
}

// keepForLocals keeps a folder that a peer has removed in view while it is worked in here.
func (tx *Tx) keepForLocals(dir *Row, keep bool) {
	if dir.KeptForLocals != keep {
		tx.edit(dir)
		dir.KeptForLocals = keep
	}
}

// dropPrivateName removes a private file's name, and with the last one the file.
func (tx *Tx) dropPrivateName(row *Row, at api.Place) {
	tx.noteUnlinked(row)
	if dentries := row.dentriesIn(at); len(dentries) < len(row.Dentries) {
		tx.replaceVersions(row, api.Object{Names: namesOf(row.Object(), dentries)}, api.Object{})
	} else {
		tx.discard(row)
	}
}

var errCrossing = fmt.Errorf("%w: it cannot be moved between local and shared in one step", api.ErrCrossVolume)

// canShare says why a local file cannot become shared, if so: a name of it, other than
// the one at a place, is in a local folder.
func (tx *ViewTx) canShare(row *Row, except api.Place) error {
	if slices.ContainsFunc(row.Dentries, func(s Dentry) bool { return s.bucketKey() != except && tx.Row(s.Place.Parent).Local }) {
		return errCrossing
	}
	return nil
}

// renameDisplacedLocals moves aside the local files that have lost their name: to a folder, or to
// another local file when two folders became one.
func (tx *Tx) renameDisplacedLocals(at api.Place) {
	u := tx.dirty.names[at]
	losers := u.displaced
	if s := tx.bucket(at); len(s.dirs) > 0 && !s.private.IsZero() && tx.Row(s.private).Local {
		losers = append(losers, s.private)
	}
	u.displaced = nil
	for _, id := range losers {
		switch row, s := tx.Row(id), tx.bucket(at); {
		case !row.Private || len(row.dentriesIn(at)) == 0 || len(s.dirs) == 0 && s.private == id:
		case len(s.dirs) == 0 && s.private.IsZero():
			tx.enterBucket(at, row)
		default:
			tx.moveLinks(row, row.dentriesIn(at), api.Name{Place: tx.freeName(at, tx.self)})
			tx.events.note(api.Settled, id, "this local file was renamed, as something else took its name")
		}
	}
}

// localsIn lists a folder's local entries.
func (tx *ViewTx) localsIn(dir api.ObjectID) (ids []api.ObjectID) {
	tx.scanBuckets(tx.Row(dir).hostID(), "", func(_ api.Place, s bucket) bool {
		for _, id := range append(s.dirs, s.private) {
			if !id.IsZero() && tx.Row(id).Local {
				ids = append(ids, id)
			}
		}
		return true
	})
	return ids
}

// shareFormerLocals shares whatever is local and no longer should be, after a policy has gone
// or a folder has moved. It reports whether some of that must wait for a writer.
func (tx *Tx) shareFormerLocals() (waiting bool) {
	if !tx.recheckLocals || tx.tree.Placer == nil || tx.tree.Writable() != nil {
		return false
	}

	for dirs := tx.indexed(localHosts); len(dirs) > 0; dirs = dirs[1:] {
		for _, id := range tx.localsIn(dirs[0]) {
			tx.commitIfLarge()
			switch row := tx.Row(id); {
			case !row.Local || slices.ContainsFunc(row.Dentries, func(s Dentry) bool { return tx.staysLocal(row, s) }):
			case !row.isDir() && tx.databaseFor(row.Dentries[0].bucketKey()) != nil:
				tx.setLocal(row, false)
			case tx.openState(row).Writing:
				waiting = true
			default:
				if tx.shareLocal(row); row.isDir() {
					dirs = append(dirs, id)
				}
			}
		}
	}
	tx.recheckLocals = waiting
	return waiting
}

// shareLocal shares a local object where it is. In a conflict, this node goes on showing its own.
func (tx *Tx) shareLocal(row *Row) {
	tx.materializeFolder(tx.Row(row.Dentries[0].Host), shared)
	tx.share(row)
	for _, dentry := range row.Dentries {
		tx.showFile(dentry.bucketKey(), row)
	}
	tx.resolveNames()
}

// staysLocal also holds for what has lost its name or its folder through nobody's wish.
func (tx *Tx) staysLocal(row *Row, dentry Dentry) bool {
	at := dentry.bucketKey()
	if !tx.Row(at.Parent).Local && inStrict(tx.View(), at) {
		return false
	}
	lost := at
	lost.Name, _, _ = strings.Cut(at.Name, conflictInfix)
	return tx.localAt(at, row.isDir()) || lost != at && tx.localAt(lost, row.isDir()) ||
		slices.ContainsFunc(tx.Steps(dentry.Place, false), func(step api.Step) bool { return step.Folder == api.Orphanage })
}

// setLocal changes the flag of a row that stays where it is.
func (tx *Tx) setLocal(row *Row, local bool) {
	tx.edit(row)
	for _, dentry := range row.Dentries {
		tx.countLocal(dentry.Place.Parent, boolToInt(local)-boolToInt(row.Local))
	}
	row.Local = local
}
