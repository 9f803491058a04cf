package physical

import (
	"io"
	"path"
	"slices"

	"ficus/api"
	"ficus/physical/internal/sqlite"
)

// RecoveredDatabase returns a version of an SQLite database as one file, with its journal or WAL
// applied. It reads the parts through open, and asks isBeside whether a name lies beside the database.
func RecoveredDatabase(version *api.Content, open func(api.Ref) *io.SectionReader, isBeside func(name string) bool) (*io.SectionReader, error) {
	return sqlite.Recovered(version, func(data api.Ref) *io.SectionReader {
		part := open(data)
		if !slices.Contains(version.Companions, api.Sidecar{Suffix: api.JournalSuffix, Data: data}) {
			return part
		}
		// While its super-journal exists, a transaction over attached databases is to be rolled
		// back. Only the first release leaves one undecided.
		if super, plain, _ := sqlite.SuperJournal(part); super != "" && isBeside(path.Base(super)) { // the rollback reports the error
			return plain
		}
		return part
	})
}
