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

// This file makes an SQLite database and its sidecars one unit. Beside a
// database they are private rows, and their bytes travel inside its versions.

var sidecarSuffixes = []string{api.JournalSuffix, api.WALSuffix, api.ShmSuffix}

const (
	sqliteMagic   = "SQLite format 3\x00"
	sqliteMinPage = 512
	// A journal is hot while it starts with this, which a commit removes or zeroes.
	journalMagic = "\xd9\xd5\x05\xf9\x20\xa1\x63\xd7"
)

// firstBytes reads the first n bytes of some content, or as many as it has. Bytes that
// cannot be read count as absent; whoever reads the file will be told.
func (tx *ViewTx) firstBytes(data api.Ref, n int) []byte {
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
	return data.Size > 0 && data.Size%sqliteMinPage == 0 && string(tx.firstBytes(data, len(sqliteMagic))) == sqliteMagic
}

// fileAt returns the shared regular file that has a name, or nil.
func (tx *ViewTx) fileAt(at api.Place) *Row {
	if e, found := tx.find(at); found && e.row.kind() == api.KindFile && !e.row.Private {
		return e.row
	}
	return nil
}

// databaseFor returns the database whose sidecar would have this name. SQLite
// makes its first journal while the database is still empty.
func (tx *ViewTx) databaseFor(at api.Place) *Row {
	for _, suffix := range sidecarSuffixes {
		name, found := strings.CutSuffix(at.Name, suffix)
		if !found {
			continue
		}
		row := tx.fileAt(api.Place{Parent: at.Parent, Name: name})
		if row != nil && (row.Draft != nil || row.Content().Database || row.Content().Data.Size == 0 && tx.openState(row).Writing) {
			return row
		}
	}
	return nil
}

func beside(at api.Place, suffix string) api.Place {
	return api.Place{Parent: at.Parent, Name: at.Name + suffix}
}

// sidecars yields the suffix and row of each of a database's sidecars.
func (tx *ViewTx) sidecars(database *Row) func(yield func(string, *Row) bool) {
	return func(yield func(string, *Row) bool) {
		for _, suffix := range sidecarSuffixes {
			for _, dentry := range database.Dentries {
				if id := tx.bucket(beside(dentry.bucketKey(), suffix)).private; !id.IsZero() {
					if !yield(suffix, tx.Row(id)) {
						return
					}
					break
				}
			}
		}
	}
}

// DatabaseFiles returns the database that a file is or belongs to, then its sidecars.
// For any other file it returns nothing.
func (tx *ViewTx) DatabaseFiles(row *Row) []*Row {
	if row.Private && row.Visible() && !row.isDir() {
		row = tx.databaseFor(row.Dentries[0].bucketKey())
	}
	if row == nil || !row.Visible() || row.Draft == nil && (row.Content() == nil || !row.Content().Database) {
		return nil
	}
	files := []*Row{row}
	for _, sidecar := range tx.sidecars(row) {
		files = append(files, sidecar)
	}
	return files
}

func (tx *ViewTx) databaseOpen(row *Row) bool {
	return slices.ContainsFunc(tx.DatabaseFiles(row), func(r *Row) bool { return tx.openState(r).Open })
}

// journals returns the sidecars that hold data. The -shm file is an index that
// SQLite rebuilds, and that readers write to as well, so it never travels.
func (tx *ViewTx) journals(database *Row) []api.Companion {
	var journals []api.Companion
	for suffix, sidecar := range tx.sidecars(database) {
		data := sidecar.Content().Data
		hot := suffix == api.JournalSuffix && len(bytes.Trim(tx.firstBytes(data, len(journalMagic)), "\x00")) > 0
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
		database.Draft = &Draft{Data: database.Content().Data, Mtime: database.Object().Mtime(database.Content())}
	}
}

// SealDatabase makes a version of a database's draft and its sidecars, unless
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
	hot := slices.ContainsFunc(journals, func(c api.Companion) bool { return string(tx.firstBytes(c.Data, len(journalMagic))) == journalMagic })
	starting := next.Data.Size == 0 && tx.openState(row).Writing
	if tx.databaseOpen(row) && (starting || hot || next.Database && writeLocked) {
		return
	}
	tx.edit(row)
	row.Draft = nil
	switch side := row.Content(); {
	case side == nil:
	case !side.SameBytes(&next):
		handle := row.Handle()
		tx.putVersion(row, &handle, next)
	case row.Object().Mtime(side) != next.Mtime:
		tx.fail(tx.SetAttr(row, api.AttrChange{Mtime: &next.Mtime}))
	}
	if !next.Database {
		tx.shareSidecars(row)
	}
}

func (tx *Tx) shareSidecars(row *Row) {
	for _, sidecar := range tx.sidecars(row) {
		if !sidecar.Local {
			tx.share(sidecar)
		}
	}
}

// updateSidecars runs when a bucket has settled. A version from outside brings its
// own sidecars; after a local change, the names say what belongs together.
func (tx *Tx) updateSidecars(at api.Place, before *dirtyName) {
	s := tx.bucket(at)
	if !s.private.IsZero() && tx.Row(s.private).Local {
		return // what lies beside it is its own
	}
	var file *Row
	if len(s.files) > 0 {
		file = tx.Row(s.files[0])
	}
	wasDatabase, isDatabase := before.content != nil && before.content.Database, file != nil && file.Content().Database
	switch edited := tx.source != FromVersions; {
	case edited && isDatabase:
		tx.adoptSidecars(at, file)
	case edited && wasDatabase && file != nil && file.Draft == nil:
		tx.shareSidecars(file)
	case edited:
		if database := tx.databaseFor(at); database != nil && (database.Draft != nil || database.Content().Database) {
			tx.adoptSidecars(database.Dentries[0].bucketKey(), database)
		}
	case !wasDatabase && !isDatabase, wasDatabase && isDatabase && before.content.SameBytes(file.Content()):
	case file != nil && tx.databaseOpen(file), wasDatabase && tx.openState(tx.Row(before.file)).Open:
		// It has only moved to another host, sidecars and all.
	default:
		tx.unpackSidecars(at, file)
	}
}

// adoptSidecars takes the files beside a database into its unit.
func (tx *Tx) adoptSidecars(at api.Place, database *Row) {
	for _, suffix := range sidecarSuffixes {
		s := tx.bucket(beside(at, suffix))
		if len(s.files) == 1 && !s.clashes() && !s.conflict {
			if row := tx.Row(s.files[0]); row.kind() == api.KindFile && len(row.Dentries) == 1 && row.Published == nil && row.Draft == nil {
				tx.makePrivate(row)
			}
		}
	}
	if !slices.Equal(tx.journals(database), database.Content().Companions) {
		tx.markDraft(database)
	}
}

// unpackSidecars replaces the sidecars beside a name with those of the file now there.
func (tx *Tx) unpackSidecars(at api.Place, file *Row) {
	for _, suffix := range sidecarSuffixes {
		if id := tx.bucket(beside(at, suffix)).private; !id.IsZero() {
			tx.discard(tx.Row(id))
		}
	}
	if file == nil {
		return
	}
	stat, place := tx.Stat(file), file.dentriesIn(at)[0].Place
	for _, sidecar := range file.Content().Companions {
		if to := beside(place, sidecar.Suffix); api.CheckName(to.Name) == nil {
			spec := api.Spec{Kind: api.KindFile, Mode: stat.Mode, Owner: stat.Owner, Group: stat.Group}
			tx.addObject(to, spec, Initial{Data: sidecar.Data, Mtime: &stat.Mtime}, private)
		}
	}
}
