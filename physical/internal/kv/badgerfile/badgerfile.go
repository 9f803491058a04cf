// Package badgerfile parses Badger's tables, logs and manifest, and reports the damage
// that Badger's own readers miss or panic on. It never changes a file.
//
// It depends on the file formats of the Badger version in go.mod, so an upgrade of
// Badger must be treated as a change of Ficus's format.
package badgerfile

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/dgraph-io/badger/v4/y"

	"ficus/api"
)

// Version is the commit timestamp of a Badger transaction.
type Version uint64

const (
	// Latest is later than every commit.
	Latest = ^Version(0)
	// HeadKey must be written by every transaction, so that no compaction can hide
	// which versions the tables hold. It sorts after every other key.
	HeadKey = "\xff"
	// MaxValue is the longest value that may be stored. A longer one reads as damage.
	MaxValue = 256<<10 + 5
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Write is one version of a key's value, or its removal.
type Write struct {
	Key     string
	Value   []byte
	Deleted bool
	At      Version
}

func newWrite(key []byte, meta byte, value []byte) Write {
	return Write{string(y.ParseKey(key)), value, meta&deletedBit != 0, Version(y.ParseTs(key))}
}

// FilesIn returns the sorted paths of the files in dir that have an extension.
func FilesIn(dir, extension string) (paths []string, err error) {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		if filepath.Ext(entry.Name()) == extension {
			paths = append(paths, filepath.Join(dir, entry.Name()))
		}
	}
	return paths, err
}

// NameDamage makes a failure to read what should be in a file api.ErrDamaged,
// unless the cause may pass, like a lack of descriptors.
func NameDamage(path string, err error) error {
	for _, lasting := range []error{fs.ErrNotExist, io.EOF, syscall.EIO, syscall.EBADMSG} {
		if errors.Is(err, lasting) {
			return fmt.Errorf("%w: %s is missing, short or unreadable (%s)", api.ErrDamaged, path, err.Error())
		}
	}
	return err
}

// ReadPastFaults reads a file, with zeros for what the disk cannot give.
func ReadPastFaults(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	size, err := file.Seek(0, io.SeekEnd)
	data := make([]byte, size)
	const page = 4096
	for at := int64(0); at < size && err == nil; at += page {
		if _, err = file.ReadAt(data[at:min(size, at+page)], at); errors.Is(NameDamage(path, err), api.ErrDamaged) {
			err = nil
		}
	}
	return data, errors.Join(err, file.Close())
}
