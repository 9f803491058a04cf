package sqlite

import (
	"bytes"
	"encoding/binary"
	"io"
	"maps"
)

const (
	walMagic    = 0x377f0682 // plus one if the checksums are over big-endian words
	walHeader   = 32
	frameHeader = 24
	minPageSize = 512
)

var word = binary.BigEndian.Uint32

// checksum runs on from the WAL's header through all its frames.
type checksum struct {
	order         binary.ByteOrder
	first, second uint32
}

func (c *checksum) add(data []byte) {
	for ; len(data) > 0; data = data[8:] {
		c.first += c.order.Uint32(data) + c.second
		c.second += c.order.Uint32(data[4:]) + c.first
	}
}

func (c *checksum) is(stored []byte) bool {
	return c.first == word(stored) && c.second == word(stored[4:])
}

// Checkpointed returns a database with the transactions that its WAL commits.
func Checkpointed(database, wal *io.SectionReader) (*io.SectionReader, error) {
	header := make([]byte, walHeader)
	if whole, err := read(wal, header, 0); !whole {
		return database, err
	}
	sum := checksum{order: binary.LittleEndian}
	if word(header) == walMagic+1 {
		sum.order = binary.BigEndian
	}
	o := &overlay{database: database, log: wal, pageSize: int64(word(header[8:])), pages: map[pageNumber]int64{}}
	if sum.add(header[:24]); word(header)&^1 != walMagic || !sum.is(header[24:]) || !isBlockSize(o.pageSize, minPageSize) {
		return database, nil
	}
	frame, uncommitted := make([]byte, frameHeader+o.pageSize), map[pageNumber]int64{}
	for offset := int64(walHeader); ; offset += int64(len(frame)) {
		if whole, err := read(wal, frame, offset); !whole {
			return database, err
		}
		sum.add(frame[:8])
		sum.add(frame[frameHeader:])
		// Other salts mark what is left from before the WAL was started again.
		if word(frame) == 0 || !bytes.Equal(frame[8:16], header[16:24]) || !sum.is(frame[16:]) {
			return database, nil
		}
		uncommitted[pageNumber(word(frame))] = offset + frameHeader
		if pages := pageNumber(word(frame[4:])); pages > 0 {
			maps.Copy(o.pages, uncommitted)
			clear(uncommitted)
			database = o.cutTo(pages)
		}
	}
}
