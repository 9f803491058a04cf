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
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/fb"
	"github.com/dgraph-io/badger/v4/pb"
	"github.com/dgraph-io/badger/v4/table"
	"google.golang.org/protobuf/proto"

	"ficus/api"
)

// manifestSum holds the manifest's hash while the database is cleanly closed.
const manifestSum = "MANIFEST.sum"

// inspect looks over Badger's files before Badger does, since it would delete the
// tables that a damaged manifest omits, and panic on a damaged table.
func inspect(opts badger.Options) error {
	entries, err := os.ReadDir(opts.Dir)
	if err != nil {
		return err
	}
	used := false
	for _, entry := range entries {
		switch ext := filepath.Ext(entry.Name()); {
		case ext == ".sst" || entry.Name() == badger.ManifestFilename:
			used = true
		case ext == ".mem" || ext == ".vlog":
			if err := removeIfEmpty(filepath.Join(opts.Dir, entry.Name())); err != nil {
				return err
			}
		}
	}
	if used {
		if err := verifyManifest(opts); err != nil {
			return err
		}
	}
	return removeDurably(filepath.Join(opts.Dir, manifestSum))
}

// removeIfEmpty clears away a log that a kill left before it had a size.
func removeIfEmpty(path string) error {
	info, err := os.Stat(path)
	if err != nil || info.Size() > 0 {
		return err
	}
	return os.Remove(path)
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

func verifyManifest(opts badger.Options) error {
	path := filepath.Join(opts.Dir, badger.ManifestFilename)
	sum, err := hashManifest(opts.Dir)
	if err != nil {
		return NameDamage(path, err)
	}
	switch recorded, err := os.ReadFile(filepath.Join(opts.Dir, manifestSum)); {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return err
	case !bytes.Equal(sum, recorded):
		return fmt.Errorf("%w: %s does not match %s", api.ErrDamaged, path, manifestSum)
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	manifest, _, err := badger.ReplayManifestFile(file, opts.ExternalMagicVersion, opts)
	if err := errors.Join(err, file.Close()); err != nil {
		return fmt.Errorf("%w: %s: %w", api.ErrDamaged, path, err)
	}
	for id := range manifest.Tables {
		if err := verifyTableFile(table.NewFilename(id, opts.Dir)); err != nil {
			return err
		}
	}
	return nil
}

// verifyTableFile checks a table's index and blocks. Badger's own check panics on
// the first bad block, and would map the whole database into resident memory.
func verifyTableFile(path string) error {
	data, err := os.ReadFile(path)
	if err != nil {
		return NameDamage(path, err)
	}
	rest, sum := cutTrailer(data)
	_, encoded := cutTrailer(rest)
	if !matches(encoded, sum) {
		return fmt.Errorf("%w: the index of %s", api.ErrDamaged, path)
	}
	index := fb.GetRootAsTableIndex(encoded, 0)
	var block fb.BlockOffset
	for i := range index.OffsetsLength() {
		index.Offsets(&block, i)
		start, end := int(block.Offset()), int(block.Offset())+int(block.Len())
		if end > len(data) || !matches(cutTrailer(data[start:end])) {
			return fmt.Errorf("%w: block %d of %s", api.ErrDamaged, i, path)
		}
	}
	return nil
}

// cutTrailer splits off a last field that is followed by its length.
func cutTrailer(data []byte) (rest, field []byte) {
	end := len(data) - 4
	if end < 0 {
		return nil, nil
	}
	start := end - int(binary.BigEndian.Uint32(data[end:]))
	if start < 0 {
		return nil, nil
	}
	return data[:start], data[start:end]
}

func matches(data, encodedSum []byte) bool {
	var sum pb.Checksum
	return len(data) > 0 && proto.Unmarshal(encodedSum, &sum) == nil &&
		sum.Algo == pb.Checksum_CRC32C && sum.Sum == uint64(crc32.Checksum(data, castagnoli))
}
