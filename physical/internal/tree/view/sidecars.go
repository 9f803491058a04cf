package view

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/content"
	"ficus/physical/internal/tree/rowstore"
)

// This file treats an SQLite database and its sidecars as one. Beside a database, the sidecars
// are private rows, and their bytes travel inside the database's versions.

// SidecarSuffixes are what SQLite appends to a database's name to name its sidecars.
var SidecarSuffixes = []string{api.JournalSuffix, api.WALSuffix, api.ShmSuffix}

const (
	sqliteMagic   = "SQLite format 3\x00"
	sqliteMinPage = 512
	// JournalMagic starts a hot journal. A commit removes or zeroes it.
	JournalMagic = "\xd9\xd5\x05\xf9\x20\xa1\x63\xd7"
)

// FirstBytes reads the first n bytes of some content, or as many as it has. On an error it
// returns nil; whoever reads the file later gets the error.
func (tx *Tx) FirstBytes(data api.Ref, n int) []byte {
	draft := content.NewDraft(tx.Blobs(), data)
	defer draft.Close()
	head := make([]byte, n)
	n, err := draft.ReadAt(head, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil
	}
	return head[:n]
}

// IsDatabase reports whether some content looks like an SQLite database.
func (tx *Tx) IsDatabase(data api.Ref) bool {
	return data.Size > 0 && data.Size%sqliteMinPage == 0 && string(tx.FirstBytes(data, len(sqliteMagic))) == sqliteMagic
}

// fileAt returns the shared regular file that has a name, or nil.
func (tx *Tx) fileAt(at api.Place) *rowstore.Row {
	if e, found := tx.FindEntry(at); found && e.Row.Kind() == api.KindFile && !e.Row.Private {
		return e.Row
	}
	return nil
}

// DatabaseFor returns the shared database whose sidecar would have this name, or nil. An empty
// file that is open for writing counts, because SQLite makes its first journal while the
// database is still empty.
func (tx *Tx) DatabaseFor(at api.Place) *rowstore.Row {
	for _, suffix := range SidecarSuffixes {
		name, found := strings.CutSuffix(at.Name, suffix)
		if !found {
			continue
		}
		row := tx.fileAt(api.Place{Parent: at.Parent, Name: name})
		if row != nil && (row.Draft != nil || row.Content().Database || row.Content().Data.Size == 0 && tx.OpenState(row).Writing) {
			return row
		}
	}
	return nil
}

// Beside returns the place of the sidecar with the given suffix, for a database at a place.
func Beside(at api.Place, suffix string) api.Place {
	return api.Place{Parent: at.Parent, Name: at.Name + suffix}
}

// Sidecars yields the suffix and row of each of a database's sidecars.
func (tx *Tx) Sidecars(database *rowstore.Row) func(yield func(string, *rowstore.Row) bool) {
	return func(yield func(string, *rowstore.Row) bool) {
		for _, suffix := range SidecarSuffixes {
			for _, dentry := range database.Dentries {
				if id := tx.Bucket(Beside(dentry.BucketKey(), suffix)).Private; !id.IsZero() {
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
func (tx *Tx) DatabaseFiles(row *rowstore.Row) []*rowstore.Row {
	if row.Private && row.Visible() && !row.IsDir() {
		row = tx.DatabaseFor(row.Dentries[0].BucketKey())
	}
	if row == nil || !row.Visible() || row.Draft == nil && (row.Content() == nil || !row.Content().Database) {
		return nil
	}
	files := []*rowstore.Row{row}
	for _, sidecar := range tx.Sidecars(row) {
		files = append(files, sidecar)
	}
	return files
}

// DatabaseOpen reports whether any of a row's DatabaseFiles is open.
func (tx *Tx) DatabaseOpen(row *rowstore.Row) bool {
	return slices.ContainsFunc(tx.DatabaseFiles(row), func(r *rowstore.Row) bool { return tx.OpenState(r).Open })
}

// Journals returns the sidecars that hold data. The -shm file is an index that
// SQLite rebuilds, and that readers write to as well, so it never travels.
func (tx *Tx) Journals(database *rowstore.Row) []api.Sidecar {
	var journals []api.Sidecar
	for suffix, sidecar := range tx.Sidecars(database) {
		data := sidecar.Content().Data
		hot := suffix == api.JournalSuffix && len(bytes.Trim(tx.FirstBytes(data, len(JournalMagic)), "\x00")) > 0
		if hot || suffix == api.WALSuffix && data.Size > 0 {
			journals = append(journals, api.Sidecar{Suffix: suffix, Data: data})
		}
	}
	return journals
}

// DatabaseName strips the suffix from a sidecar's name.
func DatabaseName(journal string) (name string, found bool) {
	for i := 0; !found && i < len(SidecarSuffixes); i++ {
		name, found = strings.CutSuffix(journal, SidecarSuffixes[i])
	}
	return name, found
}

// LocalDatabase returns the local database whose sidecar would be at a place, or nil.
func LocalDatabase(tx *Tx, at api.Place) *rowstore.Row {
	name, found := DatabaseName(at.Name)
	if !found {
		return nil
	}
	row, err := tx.Lookup(api.Place{Parent: at.Parent, Name: name})
	if err != nil || !row.Local || row.Kind() != api.KindFile || !tx.IsDatabase(row.Content().Data) {
		return nil
	}
	return row
}
