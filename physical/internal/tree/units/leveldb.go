package units

import (
	"cmp"
	"encoding/binary"
	"math"
	"regexp"
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// Opening a LevelDB or a RocksDB rewrites most of its files. But every put and delete takes a
// sequence number, so the data has changed only if the last of those has. rocksdb.go has
// the exceptions.

const (
	manifestPrefix = "MANIFEST-"
	logBlock       = 32 << 10
	recordHeader   = 7
	// maxBlocksBack bounds the search for the last record, which may be one large batch.
	maxBlocksBack = 64
)

var levelDBName = regexp.MustCompile(`^(CURRENT|LOCK|IDENTITY|LOG(\.old(\.\d+)?)?|(MANIFEST|OPTIONS)-\d+(\.dbtmp)?|\d+\.(log|ldb|sst|blob|dbtmp))$`)

type sequence uint64

// unknownSequence is that of a file which cannot be read.
const unknownSequence sequence = math.MaxUint64

// changesLevelDB reports whether what a transaction did to one file changes the database.
func (f *Finder) changesLevelDB(tx *view.Tx, at api.Place, e *rowstore.RowEdit) bool {
	now := e.Row.Content()
	switch {
	case !levelDBName.MatchString(at.Name) || e.Row.Kind() != api.KindFile:
		return true
	case e.Row.Visible() && isOptions(at.Name):
		return changesFamilies(tx, at, now.Data)
	case e.Row.Visible() && strings.HasSuffix(at.Name, ".sst"):
		return isIngested(tx, now.Data)
	case !e.Row.Visible() || e.Was.Visible() && now.SameBytes(e.Was.Content()):
		return false
	case strings.HasSuffix(at.Name, ".log"):
		return lastSequence(tx, now.Data, batchSequence) != 0
	case !strings.HasPrefix(at.Name, manifestPrefix):
		return false
	}
	// A manifest that is ahead of all else has writes that bypassed the log. One that is
	// behind is another database's, or a backup's.
	next := lastSequence(tx, now.Data, editSequence)
	var flushed, logged sequence
	for _, name := range namesIn(tx, at.Parent, manifestPrefix) {
		if before := shownBefore(tx, api.Place{Parent: at.Parent, Name: name}); before != nil {
			flushed = max(flushed, lastSequence(tx, before.Data, editSequence))
		}
	}
	if next == 0 || next == flushed {
		return next == unknownSequence
	}
	for _, name := range namesIn(tx, at.Parent, "") {
		if before := shownBefore(tx, api.Place{Parent: at.Parent, Name: name}); before != nil && strings.HasSuffix(name, ".log") {
			logged = max(logged, lastSequence(tx, before.Data, batchSequence))
		}
	}
	return next < flushed || next > logged || logged == unknownSequence
}

// lastSequence returns the last number that parse finds in the records of a log or a manifest,
// or zero. It gives parse only the start of a record.
func lastSequence(tx *view.Tx, data api.Ref, parse func(record []byte) sequence) (last sequence) {
	const full, first = 1, 2 // the types of the fragments that start a record
	draft := openContent(tx, data)
	defer draft.Close()
	buffer := make([]byte, min(data.Size, logBlock))
	for blocks, end := 0, data.Size; end > 0 && last == 0; blocks++ {
		start := (end - 1) / logBlock * logBlock
		block := buffer[:end-start]
		if n, _ := draft.ReadAt(block, start); n < len(block) || blocks == maxBlocksBack {
			return unknownSequence
		}
		for end = start; len(block) >= recordHeader && block[6] != 0; {
			kind, length := block[6], min(recordHeader+int(binary.LittleEndian.Uint16(block[4:])), len(block))
			if kind > 4 {
				return unknownSequence // a recycled or compressed log
			} else if kind == full || kind == first {
				last = cmp.Or(parse(block[recordHeader:length]), last)
			}
			block = block[length:]
		}
	}
	return last
}

// batchSequence returns the last number that a batch of writes takes. An empty one takes none.
func batchSequence(record []byte) sequence {
	if len(record) < 12 {
		return unknownSequence
	}
	if count := binary.LittleEndian.Uint32(record[8:]); count > 0 {
		return sequence(binary.LittleEndian.Uint64(record) + uint64(count) - 1)
	}
	return 0
}

// editSequence reads the fields of a manifest's record that come before its lists of files.
func editSequence(record []byte) sequence {
	const (
		comparator, databaseID                              = 1, 8193
		logNumber, nextFile, previousLog, minLog, maxFamily = 2, 3, 9, 10, 203
		lastNumber                                          = 4
	)
	for {
		tag, n := binary.Uvarint(record)
		value, m := binary.Uvarint(record[max(n, 0):])
		if n <= 0 || m <= 0 {
			return 0
		}
		switch record = record[n+m:]; tag {
		case lastNumber:
			return sequence(value)
		case comparator, databaseID:
			record = record[min(value, uint64(len(record))):]
		case logNumber, nextFile, previousLog, minLog, maxFamily:
		default:
			return 0
		}
	}
}
