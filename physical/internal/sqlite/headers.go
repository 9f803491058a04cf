package sqlite

import (
	"bytes"
	"encoding/binary"
)

const (
	databaseMagic = "SQLite format 3\x00"
	shmVersion    = 3007000
	// HeadSize is how many of a file's first bytes tell what it is. In an encrypted database
	// they are the salt, which never changes.
	HeadSize = len(databaseMagic)
)

// WholePages reports whether a database could have this size.
func WholePages(size int64) bool { return size > 0 && size%minPageSize == 0 }

// IsDatabase reports whether head starts a database that is not encrypted.
func IsDatabase(head []byte) bool { return bytes.HasPrefix(head, []byte(databaseMagic)) }

// IsHot reports whether head starts a hot journal. A commit removes or zeroes that header.
func IsHot(head []byte) bool { return bytes.HasPrefix(head, []byte(journalMagic)) }

// IsCold reports whether head starts a journal that is empty or zeroed.
func IsCold(head []byte) bool {
	return len(bytes.Trim(head[:min(len(head), len(journalMagic))], "\x00")) == 0
}

// IsSidecar reports whether head starts a hot journal, a WAL or a WAL's index. Encryption
// leaves these headers alone.
func IsSidecar(head []byte) bool {
	return IsHot(head) || len(head) >= 4 && (word(head)&^1 == walMagic || binary.NativeEndian.Uint32(head) == shmVersion)
}
