//go:build !linux

package kv

import "os"

// allocate does nothing: only Linux can fill the holes of a file that is in use.
func allocate(*os.File, int64) error { return nil }

func dropMappedPages(map[string]bool) error { return nil }
