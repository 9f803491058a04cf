package kv

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/table"

	"ficus/api"
)

// manifestSum holds the manifest's hash while the database is cleanly closed.
const manifestSum = "MANIFEST.sum"

// Exists reports whether dir has a database, sound or not.
func Exists(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, Folder, badger.ManifestFilename))
	return !errors.Is(err, fs.ErrNotExist)
}

// inspect looks over Badger's files before Badger does, since it would delete the
// tables that a damaged manifest omits, cut a log short at damage, and panic on a
// damaged table. It changes nothing, and returns the bytes that opening may write.
func inspect(dir string) (need int64, err error) {
	tables, err := filesIn(dir, ".sst")
	if err != nil {
		return 0, err
	}
	var listed []string
	if len(tables) > 0 || Exists(filepath.Dir(dir)) {
		if listed, err = listedTables(dir); err != nil {
			return 0, err
		}
	}
	var flushed version
	for _, path := range listed {
		last, err := verifyTableFile(path)
		if err != nil {
			return 0, err
		}
		flushed = max(flushed, last)
	}
	logs, err := readLogs(dir)
	if err != nil {
		return 0, err
	}
	// Each transaction is synced before the next begins, so only the last can be torn.
	if err := logs.check(flushed, max(logs.seen, 1)-1); err != nil {
		return 0, err
	}
	reach := logs.reach(flushed)
	for _, path := range tables {
		// A crash leaves unlisted tables too, but what they hold is elsewhere as well.
		if _, isListed := slices.BinarySearch(listed, path); !isListed {
			if last, err := verifyTableFile(path); err == nil && last > reach {
				return 0, omitted(path)
			}
		}
	}
	return min(logs.longest*3/2+1<<20, startFloor), nil
}

func omitted(path string) error { return fmt.Errorf("%w: the manifest omits %s", api.ErrDamaged, path) }

// prepareFiles readies the files for Badger. Those that hold none of our data are removed for
// Badger to recreate, so that it does not matter if they are damaged or half made.
func prepareFiles(dir string) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		switch name := entry.Name(); {
		case filepath.Ext(name) == ".mem":
			err = errors.Join(err, trimLog(filepath.Join(dir, name)))
		case filepath.Ext(name) == ".vlog", name == badger.KeyRegistryFileName, name == "DISCARD", name == manifestSum:
			err = errors.Join(err, os.Remove(filepath.Join(dir, name)))
		}
	}
	return errors.Join(err, SyncDir(dir))
}

// trimLog makes durable what a killed daemon wrote, before any commit builds on it, and frees
// the blocks that it had not used. It removes an empty log.
func trimLog(path string) error {
	data, err := readLog(path)
	if err != nil {
		return err
	}
	used := logUsed(data)
	if used <= logHeader {
		return os.Remove(path)
	}
	// The last checksum may end in zeros.
	return errors.Join(os.Truncate(path, int64(min(len(data), used+crc32.Size))), syncPath(path))
}

func hashManifest(dir string) ([]byte, error) {
	manifest, err := os.ReadFile(filepath.Join(dir, badger.ManifestFilename))
	sum := sha256.Sum256(manifest)
	return sum[:], err
}

func recordManifest(dir string) error {
	sum, err := hashManifest(dir)
	if err != nil {
		return err
	}
	return writeDurably(filepath.Join(dir, manifestSum), func(w io.Writer) error {
		_, err := w.Write(sum)
		return err
	})
}

// listedTables returns the sorted paths of the tables in the manifest.
func listedTables(dir string) (paths []string, err error) {
	path := filepath.Join(dir, badger.ManifestFilename)
	sum, err := hashManifest(dir)
	if err != nil {
		return nil, NameDamage(path, err)
	}
	switch recorded, err := os.ReadFile(filepath.Join(dir, manifestSum)); {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return nil, NameDamage(path, err)
	case !bytes.Equal(sum, recorded):
		return nil, fmt.Errorf("%w: %s does not match %s", api.ErrDamaged, path, manifestSum)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	opts := badger.DefaultOptions(dir).WithLogger(nil)
	manifest, _, err := badger.ReplayManifestFile(file, opts.ExternalMagicVersion, opts)
	if err == nil {
		err = checkNoGap(file)
	}
	if err := errors.Join(err, file.Close()); err != nil {
		return nil, fmt.Errorf("%w: %s: %w", api.ErrDamaged, path, err)
	}
	for id := range manifest.Tables {
		paths = append(paths, table.NewFilename(id, dir))
	}
	slices.Sort(paths)
	return paths, nil
}

// checkNoGap finds zeros amid a manifest's records. Badger reads those as records that
// change nothing, and would delete the tables that the lost ones added.
func checkNoGap(manifest *os.File) error {
	const header, recordHeader = 8, 8 // a record's is its length and checksum
	data, err := io.ReadAll(io.NewSectionReader(manifest, 0, math.MaxInt64))
	used := len(bytes.TrimRight(data, "\x00"))
	for at := header; at+recordHeader <= used && err == nil; {
		length := int(binary.BigEndian.Uint32(data[at:]))
		if length == 0 && at > header { // a new database's first record is empty
			err = fmt.Errorf("its record at byte %d is lost", at)
		}
		at += recordHeader + length
	}
	return err
}
