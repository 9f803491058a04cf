package kv

import (
	"errors"
	"io"
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"

	"ficus/physical/internal/kv/badgerfile"
)

// Exists reports whether dir has a database, sound or not.
func Exists(dir string) bool { return badgerfile.Exists(filepath.Join(dir, Folder)) }

// prepareFiles readies the files for Badger. Those that hold none of our data are removed for
// Badger to recreate, so that it does not matter if they are damaged or half made.
func prepareFiles(dir string) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		switch name := entry.Name(); {
		case filepath.Ext(name) == ".mem":
			err = errors.Join(err, trimLog(filepath.Join(dir, name)))
		case filepath.Ext(name) == ".vlog", name == badger.KeyRegistryFileName, name == "DISCARD", name == badgerfile.ManifestSum:
			err = errors.Join(err, os.Remove(filepath.Join(dir, name)))
		}
	}
	return errors.Join(err, SyncDir(dir))
}

// trimLog makes durable what a killed daemon wrote, before any commit builds on it, and frees
// the blocks that it had not used. It removes an empty log.
func trimLog(path string) error {
	size, err := badgerfile.LogSize(path)
	if err != nil {
		return err
	} else if size == 0 {
		return os.Remove(path)
	}
	return errors.Join(os.Truncate(path, size), syncPath(path))
}

func recordManifest(dir string) error {
	sum, err := badgerfile.HashManifest(dir)
	if err != nil {
		return err
	}
	return writeDurably(filepath.Join(dir, badgerfile.ManifestSum), func(w io.Writer) error {
		_, err := w.Write(sum)
		return err
	})
}
