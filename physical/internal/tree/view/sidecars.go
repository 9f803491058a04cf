package view

import (
	"errors"
	"io"
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/content"
	"ficus/physical/internal/sqlite"
	"ficus/physical/internal/tree/rowstore"
)

// This file treats an SQLite database and its sidecars as one. Beside a database, the sidecars
// are private rows, and their bytes travel inside the database's versions.

// SidecarSuffixes are what SQLite appends to a database's name to name its sidecars.
var SidecarSuffixes = []string{api.JournalSuffix, api.WALSuffix, api.ShmSuffix}

// Header reads the bytes by which SQLite's files are recognised.
func (tx *Tx) Header(data api.Ref) []byte { return tx.FirstBytes(data, sqlite.HeadSize) }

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

// IsDatabase reports whether some content has the header of an SQLite database.
func (tx *Tx) IsDatabase(data api.Ref) bool {
	return sqlite.WholePages(data.Size) && sqlite.IsDatabase(tx.Header(data))
}

// HasSQLiteSidecar reports whether a file with one of SQLite's headers lies beside a name.
func (tx *Tx) HasSQLiteSidecar(at api.Place) bool {
	return slices.ContainsFunc(SidecarSuffixes, func(suffix string) bool {
		e, found := tx.FindEntry(Beside(at, suffix))
		return found && e.Row.Kind() == api.KindFile && sqlite.IsSidecar(tx.Header(e.Row.Content().Data))
	})
}

// KnownBySidecar reports whether only its sidecars show that the file at a name is a database,
// as when it is encrypted.
func (tx *Tx) KnownBySidecar(at api.Place, file *rowstore.Row) bool {
	held := file.Held()
	return !held.Database && sqlite.WholePages(held.Data.Size) && tx.HasSQLiteSidecar(at)
}

// fileAt returns the shared regular file that has a name, or nil.
func (tx *Tx) fileAt(at api.Place) *rowstore.Row {
	if e, found := tx.FindEntry(at); found && e.Row.Kind() == api.KindFile && !e.Row.Private {
		return e.Row
	}
	return nil
}

// DatabaseFor returns the shared database whose sidecar would have this name, or nil. An open
// file counts if it may yet turn out to be one: SQLite makes its first journal while the
// database is still empty, and an encrypted database has no header.
func (tx *Tx) DatabaseFor(at api.Place) *rowstore.Row {
	for _, suffix := range SidecarSuffixes {
		name, found := strings.CutSuffix(at.Name, suffix)
		if !found {
			continue
		}
		place := api.Place{Parent: at.Parent, Name: name}
		row := tx.fileAt(place)
		if row == nil {
			continue
		}
		size, use := row.Held().Data.Size, tx.OpenState(row)
		if row.Draft != nil || row.Held().Database || size == 0 && use.Writing || sqlite.WholePages(size) && use.Open || tx.KnownBySidecar(place, row) {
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
	if row == nil || !row.Visible() || row.Draft == nil && (row.Held() == nil || !row.Held().Database) {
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
		hot := suffix == api.JournalSuffix && !sqlite.IsCold(tx.Header(data))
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
	if err != nil || !row.Local || row.Kind() != api.KindFile || !tx.IsLocalDatabase(row) {
		return nil
	}
	return row
}

// IsLocalDatabase reports whether a local file is a database. Local contents are not marked.
func (tx *Tx) IsLocalDatabase(row *rowstore.Row) bool {
	return tx.IsDatabase(row.Content().Data) || tx.KnownBySidecar(row.Dentries[0].BucketKey(), row)
}
