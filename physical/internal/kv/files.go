package kv

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"ficus/api"
)

// errUnsynced marks a failure after which the disk's state is unknown.
var errUnsynced = errors.New("the disk failed to store a write")

// NameFull makes the system's out-of-space errors api.ErrNoSpace.
func NameFull(err error) error {
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return fmt.Errorf("%w: %w", api.ErrNoSpace, err)
	}
	return err
}

// IsDamage reports whether err is api.ErrDamaged.
func IsDamage(err error) bool { return errors.Is(err, api.ErrDamaged) }

// MakeDir durably creates a folder and its parents.
func MakeDir(dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	parent := filepath.Dir(dir)
	if err := MakeDir(parent); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return NameFull(err)
	}
	return SyncDir(parent)
}

// SyncDir makes a folder's entries durable.
func SyncDir(dir string) error { return syncPath(dir) }

func syncPath(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(syncFile(file), file.Close())
}

func syncFile(file *os.File) error {
	if err := file.Sync(); err != nil {
		return fmt.Errorf("%w: %w", errUnsynced, err)
	}
	return nil
}

// writeDurably makes a file appear whole or not at all.
func writeDurably(path string, fill func(io.Writer) error) error {
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return NameFull(err)
	}
	buffered := bufio.NewWriterSize(file, 256<<10)
	if err = errors.Join(fill(buffered), buffered.Flush()); err == nil {
		err = syncFile(file)
	}
	if err = errors.Join(err, file.Close()); err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		return NameFull(errors.Join(err, os.Remove(file.Name())))
	}
	return SyncDir(filepath.Dir(path))
}

func removeDurably(path string) error {
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return SyncDir(filepath.Dir(path))
}
