// Package vv implements version vectors, which say what updates a replica or a version has
// seen. Nothing here reads a clock, and every value is immutable.
package vv

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
)

// Writer names one unbranched sequence of updates. It is random, and lasts at
// most one run of a daemon, so a restored or cloned disk never reuses a stamp.
type Writer uint64

// Counter numbers a writer's updates from 1.
type Counter uint64

// Stamp names one update. The zero Stamp names none.
type Stamp struct {
	Writer  Writer
	Counter Counter
}

// IsZero reports whether s names no update.
func (s Stamp) IsZero() bool { return s == Stamp{} }

// Compare is a total order for tie-breaks. It says nothing about causality.
func (s Stamp) Compare(other Stamp) int {
	return cmp.Or(cmp.Compare(s.Writer, other.Writer), cmp.Compare(s.Counter, other.Counter))
}

// String gives the form that users see as a version id.
func (s Stamp) String() string { return fmt.Sprintf("%016x-%d", uint64(s.Writer), uint64(s.Counter)) }

// ParseStamp is the inverse of Stamp.String.
func ParseStamp(text string) (Stamp, error) {
	left, right, _ := strings.Cut(text, "-")
	writer, writerErr := strconv.ParseUint(left, 16, 64)
	counter, counterErr := strconv.ParseUint(right, 10, 64)
	if writerErr != nil || counterErr != nil {
		return Stamp{}, fmt.Errorf("%q is not a version id", text)
	}
	return Stamp{Writer(writer), Counter(counter)}, nil
}
