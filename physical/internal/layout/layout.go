// Package layout names the files and keys of a store, checks its format and locks it.
package layout

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"ficus/api"
	"ficus/physical/internal/kv"
)

// Format is the version of the store that this release reads and writes.
const Format = 1

const (
	formatFile    = "format"
	formatText    = "ficus store format %d\n"
	lockFile      = "lock"
	VolumesFolder = "volumes"
)

// VolumeDir returns a volume's folder within the store in dir.
func VolumeDir(dir string, id api.VolumeID) string {
	return filepath.Join(dir, VolumesFolder, id.String())
}

// PackDir returns the folder of a volume's packs.
func PackDir(dir string, id api.VolumeID) string { return filepath.Join(VolumeDir(dir, id), "packs") }

// VolumesIn lists the volumes that have a folder in a store.
func VolumesIn(dir string) (ids []api.VolumeID, err error) {
	entries, err := os.ReadDir(filepath.Join(dir, VolumesFolder))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		if id, err := hex.DecodeString(entry.Name()); err == nil && len(id) == len(api.VolumeID{}) {
			ids = append(ids, api.VolumeID(id))
		}
	}
	return ids, err
}

// Exists reports whether dir has a store, or what is left of one.
func Exists(dir string) bool { return kv.Exists(dir) || PathExists(filepath.Join(dir, VolumesFolder)) }

// CheckFormat refuses a store that this release must not touch. It only reads.
func CheckFormat(dir string) error {
	path := filepath.Join(dir, formatFile)
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	var format int
	if _, err := fmt.Sscanf(string(text), formatText, &format); err != nil || format < 1 {
		return fmt.Errorf("%w: %s does not name a format; if this release made the store, it should read %q",
			api.ErrDamaged, path, fmt.Sprintf(formatText, Format))
	}
	if format > Format {
		return fmt.Errorf("the store in %s was %w (format %d; this one reads format %d); upgrade Ficus", dir, api.ErrNewerFormat, format, Format)
	}
	return nil
}

// Lock locks dir for this process, and marks a new store with its format.
func Lock(dir string) (*os.File, error) {
	if err := CheckFormat(dir); err != nil {
		return nil, err
	}
	if err := kv.MakeDir(dir); err != nil {
		return nil, err
	}
	lock, err := os.OpenFile(filepath.Join(dir, lockFile), os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	err = unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		err = fmt.Errorf("the store in %s is %w by another ficus process", dir, api.ErrBusy)
	}
	if err == nil {
		err = writeFormat(dir)
	}
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return lock, nil
}

func writeFormat(dir string) error {
	path := filepath.Join(dir, formatFile)
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	file, err := os.OpenFile(path+".new", os.O_CREATE|os.O_WRONLY|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(file, formatText, Format)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	// Opening the database syncs the folder.
	return os.Rename(path+".new", path)
}

// InUse reports whether a process has the store in dir open.
func InUse(dir string) bool {
	lock, err := os.Open(filepath.Join(dir, lockFile))
	if err != nil {
		return false
	}
	err = unix.Flock(int(lock.Fd()), unix.LOCK_SH|unix.LOCK_NB)
	return errors.Is(errors.Join(err, lock.Close()), unix.EWOULDBLOCK)
}

// PathExists reports whether a path exists. If that cannot be found out, it says yes.
func PathExists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// The node's own table lists its volumes. One that is being dropped stays listed
// until its keys and packs are gone.
const (
	VolumePrefix  = "v"
	VolumeDropped = "dropped"
)

// VolumeKey returns the key that lists a volume in the node's table.
func VolumeKey(id api.VolumeID) string { return VolumePrefix + string(id[:]) }
