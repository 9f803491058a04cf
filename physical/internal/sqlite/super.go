package sqlite

import "io"

const (
	// A journal names its super-journal at its end: a page number, the path, and then the
	// path's length, its checksum and journalMagic.
	superPrefix, superTrailer = 4, 16
	maxSuperPath              = 4096
)

// SuperJournal returns the path of the super-journal that a journal names, if any, and the
// journal without that name. A transaction over attached databases commits when its
// super-journal is removed, so SQLite rolls such a journal back only if that path exists.
func SuperJournal(journal *io.SectionReader) (path string, plain *io.SectionReader, err error) {
	trailer, end := make([]byte, superTrailer), journal.Size()-superTrailer
	if end < journalHeader {
		return "", journal, nil
	}
	if whole, err := read(journal, trailer, end); !whole || !IsHot(trailer[8:]) {
		return "", journal, err
	}
	length := int64(word(trailer))
	if length > min(maxSuperPath, end-superPrefix) {
		return "", journal, nil
	}
	name := make([]byte, length)
	if whole, err := read(journal, name, end-length); !whole {
		return "", journal, err
	}
	// The checksum adds C's chars, which are signed on some machines.
	var signed, unsigned uint32
	for _, b := range name {
		signed, unsigned = signed+uint32(int8(b)), unsigned+uint32(b)
	}
	if sum := word(trailer[4:]); length == 0 || sum != signed && sum != unsigned {
		return "", journal, nil
	}
	return string(name), io.NewSectionReader(journal, 0, end-length-superPrefix), nil
}
