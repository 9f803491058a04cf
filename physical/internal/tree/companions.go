package tree

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/content"
	"ficus/vv"
)

// This file makes an SQLite database and its companions one unit. Beside a
// database they are private rows, and their bytes travel inside its versions.

var companionSuffixes = []string{api.JournalSuffix, api.WALSuffix, api.ShmSuffix}

const (
	sqliteMagic   = "SQLite format 3\x00"
	sqliteMinPage = 512
	// A journal is hot while it starts with this, which a commit removes or zeroes.
	journalMagic = "\xd9\xd5\x05\xf9\x20\xa1\x63\xd7"
)

// head reads the first n bytes of some content, or as many as it has. Bytes that
// cannot be read count as absent; whoever reads the file will be told.
func (tx *ViewTx) head(data api.Ref, n int) []byte {
	draft := content.NewDraft(tx.blobs(), data)
	defer draft.Close()
	head := make([]byte, n)
	n, err := draft.ReadAt(head, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil
	}
	return head[:n]
}

func (tx *ViewTx) isDatabase(data api.Ref) bool {
	return data.Size > 0 && data.Size%sqliteMinPage == 0 && string(tx.head(data, len(sqliteMagic))) == sqliteMagic
}

// fileAt returns the shared regular file that has a name, or nil.
func (tx *ViewTx) fileAt(at api.Place) *Row {
	if e, found := tx.find(at); found && e.row.kind() == api.KindFile && !e.row.Private {
		return e.row
	}
	return nil
}

// databaseFor returns the database whose companion would have this name. SQLite
// makes its first journal while the database is still empty.
func (tx *ViewTx) databaseFor(at api.Place) *Row {
	for _, suffix := range companionSuffixes {
		name, found := strings.CutSuffix(at.Name, suffix)
		if !found {
			continue
		}
		row := tx.fileAt(api.Place{Parent: at.Parent, Name: name})
		if row != nil && (row.Draft != nil || row.Side().Database || row.Side().Data.Size == 0 && tx.hold(row).Writing) {
			return row
		}
	}
	return nil
}

func beside(at api.Place, suffix string) api.Place {
	return api.Place{Parent: at.Parent, Name: at.Name + suffix}
}

// companions yields the suffix and row of each of a database's companions.
func (tx *ViewTx) companions(database *Row) func(yield func(string, *Row) bool) {
	return func(yield func(string, *Row) bool) {
		for _, suffix := range companionSuffixes {
			for _, spot := range database.Spots {
				if id := tx.slot(beside(spot.slot(), suffix)).private; !id.IsZero() {
					if !yield(suffix, tx.Row(id)) {
						return
					}
					break
				}
			}
		}
	}
}

// Unit returns the database that a file is or belongs to, then its companions.
// For any other file it returns nothing.
func (tx *ViewTx) Unit(row *Row) []*Row {
	if row.Private && row.Visible() && !row.isDir() {
		row = tx.databaseFor(row.Spots[0].slot())
	}
	if row == nil || !row.Visible() || row.Draft == nil && (row.Side() == nil || !row.Side().Database) {
		return nil
	}
	unit := []*Row{row}
	for _, companion := range tx.companions(row) {
		unit = append(unit, companion)
	}
	return unit
}

func (tx *ViewTx) unitOpen(row *Row) bool {
	return slices.ContainsFunc(tx.Unit(row), func(r *Row) bool { return tx.hold(r).Open })
}

// journals returns the companions that hold data. The -shm file is an index that
// SQLite rebuilds, and that readers write to as well, so it never travels.
func (tx *ViewTx) journals(database *Row) []api.Companion {
	var journals []api.Companion
	for suffix, companion := range tx.companions(database) {
		data := companion.Side().Data
		hot := suffix == api.JournalSuffix && len(bytes.Trim(tx.head(data, len(journalMagic)), "\x00")) > 0
		if hot || suffix == api.WALSuffix && data.Size > 0 {
			journals = append(journals, api.Companion{Suffix: suffix, Data: data})
		}
	}
	return journals
}

// markDraft notes that a database's unit may differ from its last version.
func (tx *Tx) markDraft(database *Row) {
	if database.Draft == nil {
		tx.edit(database)
		database.Draft = &Draft{Data: database.Side().Data, Mtime: database.Object().Mtime(database.Side())}
	}
}

// SealDatabase makes a version of a database's draft and its companions, unless
// a transaction is under way: a hot journal says so, or else the caller's
// writeLocked. A WAL needs no wait, as frames count only once they are committed.
func (tx *Tx) SealDatabase(row *Row, writeLocked bool, run vv.Stamp) {
	if row.Draft == nil {
		return
	}
	next := api.Content{Data: row.Draft.Data, Mtime: row.Draft.Mtime, Database: tx.isDatabase(row.Draft.Data), Run: run}
	journals := tx.journals(row)
	if next.Database {
		next.Companions = journals
	}
	// In its first transaction a database has no header yet, so the journal must tell.
	hot := slices.ContainsFunc(journals, func(c api.Companion) bool { return string(tx.head(c.Data, len(journalMagic))) == journalMagic })
	starting := next.Data.Size == 0 && tx.hold(row).Writing
	if tx.unitOpen(row) && (starting || hot || next.Database && writeLocked) {
		return
	}
	tx.edit(row)
	row.Draft = nil
	switch side := row.Side(); {
	case side == nil:
	case !side.SameBytes(&next):
		handle := row.Handle()
		tx.putVersion(row, &handle, next)
	case row.Object().Mtime(side) != next.Mtime:
		tx.fail(tx.SetAttr(row, api.AttrChange{Mtime: &next.Mtime}))
	}
	if !next.Database {
		tx.shareCompanions(row)
	}
}

func (tx *Tx) shareCompanions(row *Row) {
	for _, companion := range tx.companions(row) {
		if !companion.Local {
			tx.share(companion)
		}
	}
}

// tendCompanions runs when a slot has settled. A version from outside brings its
// own companions; after a local change, the names say what belongs together.
func (tx *Tx) tendCompanions(at api.Place, before *upset) {
	s := tx.slot(at)
	if !s.private.IsZero() && tx.Row(s.private).Local {
		return // what lies beside it is its own
	}
	var file *Row
	if len(s.files) > 0 {
		file = tx.Row(s.files[0])
	}
	wasDatabase, isDatabase := before.side != nil && before.side.Database, file != nil && file.Side().Database
	switch edited := tx.source != FromVersions; {
	case edited && isDatabase:
		tx.gather(at, file)
	case edited && wasDatabase && file != nil && file.Draft == nil:
		tx.shareCompanions(file)
	case edited:
		if database := tx.databaseFor(at); database != nil && (database.Draft != nil || database.Side().Database) {
			tx.gather(database.Spots[0].slot(), database)
		}
	case !wasDatabase && !isDatabase, wasDatabase && isDatabase && before.side.SameBytes(file.Side()):
	case file != nil && tx.unitOpen(file), wasDatabase && tx.hold(tx.Row(before.file)).Open:
		// It has only moved to another host, companions and all.
	default:
		tx.unpack(at, file)
	}
}

// gather takes the files beside a database into its unit.
func (tx *Tx) gather(at api.Place, database *Row) {
	for _, suffix := range companionSuffixes {
		s := tx.slot(beside(at, suffix))
		if len(s.files) == 1 && !s.clashes() && !s.conflict {
			if row := tx.Row(s.files[0]); row.kind() == api.KindFile && len(row.Spots) == 1 && row.Served == nil && row.Draft == nil {
				tx.absorb(row)
			}
		}
	}
	if !slices.Equal(tx.journals(database), database.Side().Companions) {
		tx.markDraft(database)
	}
}

// unpack replaces the companions beside a name with those of the file now there.
func (tx *Tx) unpack(at api.Place, file *Row) {
	for _, suffix := range companionSuffixes {
		if id := tx.slot(beside(at, suffix)).private; !id.IsZero() {
			tx.discard(tx.Row(id))
		}
	}
	if file == nil {
		return
	}
	stat, place := tx.Stat(file), file.spotsIn(at)[0].Place
	for _, companion := range file.Side().Companions {
		if to := beside(place, companion.Suffix); api.CheckName(to.Name) == nil {
			spec := api.Spec{Kind: api.KindFile, Mode: stat.Mode, Owner: stat.Owner, Group: stat.Group}
			tx.make(to, spec, Filling{Data: companion.Data, Mtime: &stat.Mtime}, private)
		}
	}
}
