//go:build !linux

package kv

import (
	"os"

	"golang.org/x/sys/unix"
)

// allocate does nothing: only Linux can fill the holes of a file that is in use.
func allocate(*os.File, int64) error { return nil }

func dropMappedPages(string, map[string]bool) error { return nil }

func writesInPlace(*os.File) bool { return false }

func rootFree(*unix.Statfs_t) int64 { return 0 }
