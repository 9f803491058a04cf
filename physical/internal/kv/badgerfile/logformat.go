package badgerfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"

	"ficus/api"
)

// This file parses Badger's write-ahead logs. It reads on past damage, which Badger
// takes for the end of the log.

const (
	logHeader = 20

	// Bits of an entry's first byte.
	deletedBit byte = 1 << 0
	inTxnBit   byte = 1 << 6
	endTxnBit  byte = 1 << 7
)

// Logs is what Badger's log files hold.
type Logs struct {
	writes  []Write
	whole   map[Version]bool // transactions that were read without a break
	ended   Version          // the last whose end was read
	seen    Version          // the last of which anything was read
	longest int64            // the bytes in use in the fullest file
	// garbled says that a file's header is wrong, so that Badger will not open it.
	garbled bool
}

// ReadLogs parses all the logs in dir.
func ReadLogs(dir string) (*Logs, error) {
	paths, err := FilesIn(dir, ".mem")
	l := &Logs{whole: map[Version]bool{}}
	for _, path := range paths {
		data, err := readLog(path)
		if err != nil && !errors.Is(err, fs.ErrNotExist) { // Badger may be running
			return l, NameDamage(path, err)
		}
		l.parse(data)
	}
	return l, err
}

// readLog leaves out most of the zeros that fill a log's unused megabytes.
func readLog(path string) (data []byte, err error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	end, err := file.Seek(0, io.SeekEnd)
	const step = 64 << 10
	chunk, zeros := make([]byte, 2*step), make([]byte, 2*step)
	// Some zeros stay, as the last checksum may end in them.
	for ; err == nil && end >= 2*step; end -= step {
		if _, err = file.ReadAt(chunk, end-2*step); !bytes.Equal(chunk, zeros) {
			break
		}
	}
	if err == nil {
		data = make([]byte, end)
		_, err = file.ReadAt(data, 0)
	}
	if errors.Is(err, io.EOF) { // Badger empties a log before it removes it
		data, err = nil, nil
	}
	return data, errors.Join(err, file.Close())
}

// LogSize returns how much of a log file must be kept, or 0 if it has no entries.
func LogSize(path string) (int64, error) {
	data, err := readLog(path)
	if used := logUsed(data); used > logHeader {
		return int64(min(len(data), used+crc32.Size)), err // the last checksum may end in zeros
	}
	return 0, err
}

func logUsed(data []byte) int { return len(bytes.TrimRight(data, "\x00")) }

func (l *Logs) parse(data []byte) {
	used, broken := logUsed(data), false
	l.longest = max(l.longest, int64(used))
	l.garbled = l.garbled || len(data) >= logHeader && binary.BigEndian.Uint64(data) != 0
	for at := logHeader; at < used; {
		write, size := decodeLogEntry(data[at:])
		if size == 0 {
			at, broken = at+1, true
			continue
		}
		if l.seen = max(l.seen, write.At); data[at]&endTxnBit != 0 {
			l.whole[write.At], l.ended, broken = l.whole[write.At] || !broken, max(l.ended, write.At), false
		} else {
			l.writes = append(l.writes, write)
		}
		at += size
	}
}

// decodeLogEntry returns a size of 0 unless data starts with an intact entry.
func decodeLogEntry(data []byte) (write Write, size int) {
	if len(data) < 2 || data[0]&^deletedBit != inTxnBit && data[0] != endTxnBit || data[1] != 0 {
		return write, 0
	}
	var fields [3]uint64 // the lengths of key and value, and an expiry
	size = 2
	for i := range fields {
		var n int
		if fields[i], n = binary.Uvarint(data[size:]); n <= 0 || fields[i] > MaxValue {
			return write, 0
		}
		size += n
	}
	valueAt := size + int(fields[0])
	end := valueAt + int(fields[1])
	if fields[0] <= 8 || fields[2] != 0 || end+crc32.Size > len(data) ||
		crc32.Checksum(data[:end], castagnoli) != binary.BigEndian.Uint32(data[end:]) {
		return write, 0
	}
	return newWrite(data[size:valueAt], data[0], data[valueAt:end]), end + crc32.Size
}

// reach returns the last transaction that follows from's without a gap.
func (l *Logs) reach(from Version) Version {
	for l.whole[from+1] {
		from++
	}
	return from
}

// Check fails unless the logs have every transaction after one version, up to another.
func (l *Logs) Check(after, through Version) error {
	if reach := l.reach(after); reach < through || l.garbled {
		return fmt.Errorf("%w: the log is broken after commit %d of %d", api.ErrDamaged, reach, max(reach, l.seen, through))
	}
	return nil
}
