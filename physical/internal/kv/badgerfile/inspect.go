package badgerfile

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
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

// ManifestSum holds the manifest's hash while the database is cleanly closed.
const ManifestSum = "MANIFEST.sum"

// Exists reports whether dir has a manifest, sound or not.
func Exists(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, badger.ManifestFilename))
	return !errors.Is(err, fs.ErrNotExist)
}

// Inspect checks the files before Badger opens them, since Badger would delete the
// tables that a damaged manifest omits, cut a log short at damage, and panic on a
// damaged table. It returns the bytes that replaying the logs may write.
func Inspect(dir string) (need int64, err error) {
	tables, err := FilesIn(dir, ".sst")
	if err != nil {
		return 0, err
	}
	var listed []string
	if len(tables) > 0 || Exists(dir) {
		if listed, err = listedTables(dir); err != nil {
			return 0, err
		}
	}
	var flushed Version
	for _, path := range listed {
		last, err := verifyTableFile(path)
		if err != nil {
			return 0, err
		}
		flushed = max(flushed, last)
	}
	logs, err := ReadLogs(dir)
	if err != nil {
		return 0, err
	}
	// Each transaction is synced before the next begins, so only the last can be torn.
	if err := logs.Check(flushed, max(logs.seen, 1)-1); err != nil {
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
	return logs.longest*3/2 + 1<<20, nil
}

// VerifyTables checks the tables that are in use, and that the manifest lists them.
func VerifyTables(dir string, tables []*Table) error {
	for _, t := range tables {
		if _, err := verifyTableFile(t.Path()); err != nil {
			return err
		}
	}
	// A table enters the manifest before it is used.
	listed, err := listedTables(dir)
	for _, t := range tables {
		if _, isListed := slices.BinarySearch(listed, t.Path()); err == nil && !isListed {
			err = omitted(t.Path())
		}
	}
	return err
}

func omitted(path string) error { return fmt.Errorf("%w: the manifest omits %s", api.ErrDamaged, path) }

// HashManifest returns the value for ManifestSum.
func HashManifest(dir string) ([]byte, error) {
	manifest, err := os.ReadFile(filepath.Join(dir, badger.ManifestFilename))
	sum := sha256.Sum256(manifest)
	return sum[:], err
}

// listedTables returns the sorted paths of the tables in the manifest.
func listedTables(dir string) (paths []string, err error) {
	path := filepath.Join(dir, badger.ManifestFilename)
	sum, err := HashManifest(dir)
	if err != nil {
		return nil, NameDamage(path, err)
	}
	switch recorded, err := os.ReadFile(filepath.Join(dir, ManifestSum)); {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return nil, NameDamage(path, err)
	case !bytes.Equal(sum, recorded):
		return nil, fmt.Errorf("%w: %s does not match %s", api.ErrDamaged, path, ManifestSum)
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
