package sqlite

import "io"

const (
	journalMagic  = "\xd9\xd5\x05\xf9\x20\xa1\x63\xd7"
	journalHeader = 28
	minSectorSize = 32
	// checkStride is the distance between the bytes that a page's checksum adds up.
	checkStride = 200
)

// RolledBack returns a database without the transaction that its journal undoes. A journal that
// names a super-journal undoes nothing: that file is taken to be gone.
func RolledBack(database, journal *io.SectionReader) (*io.SectionReader, error) {
	if super, _, err := SuperJournal(journal); err != nil || super != "" {
		return database, err
	}
	header := make([]byte, journalHeader)
	if whole, err := read(journal, header, 0); !whole {
		return database, err
	}
	pages, sector := pageNumber(word(header[16:])), int64(word(header[20:]))
	o := &overlay{database: database, log: journal, pageSize: int64(word(header[24:])), pages: map[pageNumber]int64{}}
	if !IsHot(header) || !isBlockSize(sector, minSectorSize) || !isBlockSize(o.pageSize, minPageSize) {
		return database, nil
	}
	return o.cutTo(pages), o.findOriginals(sector)
}

// findOriginals reads segments, each a header and a run of pages, up to the first flaw.
func (o *overlay) findOriginals(sector int64) error {
	header, record := make([]byte, journalHeader), make([]byte, 4+o.pageSize+4)
	for offset := int64(0); ; offset = (offset + sector - 1) / sector * sector {
		if whole, err := read(o.log, header, offset); !whole || !IsHot(header) {
			return err
		}
		offset += sector
		for range word(header[8:]) {
			if whole, err := read(o.log, record, offset); !whole {
				return err
			}
			sum := word(header[12:])
			for i := o.pageSize - checkStride; i > 0; i -= checkStride {
				sum += uint32(record[4+i])
			}
			if word(record) == 0 || sum != word(record[4+o.pageSize:]) {
				return nil
			}
			o.pages[pageNumber(word(record))] = offset + 4
			offset += int64(len(record))
		}
	}
}
