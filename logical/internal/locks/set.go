// Package locks has the rules of flock and fcntl locks, for one mount or for many nodes.
package locks

import (
	"slices"

	"ficus/api"
)

// Held is a lock on a file.
type Held struct {
	api.Lock
	Object api.ObjectID
	// Site tells apart the owners of different kernels.
	Site uint64
	// Handle is the open file through which it was taken.
	Handle uint64
}

// Set is some locks. It is never changed in place.
type Set []Held

func (h Held) sameOwner(other Held) bool {
	return h.Object == other.Object && h.Flock == other.Flock && h.Site == other.Site && h.Owner == other.Owner
}

func (h Held) overlaps(other Held) bool { return h.Start <= other.End && other.Start <= h.End }

// Conflict finds a lock that conflicts with wanted.
func (s Set) Conflict(wanted Held) (Held, bool) {
	for _, h := range s {
		if h.Object == wanted.Object && h.Flock == wanted.Flock && !h.sameOwner(wanted) && h.overlaps(wanted) && (h.Exclusive || wanted.Exclusive) {
			return h, true
		}
	}
	return Held{}, false
}

// Without takes a range out of its owner's locks.
func (s Set) Without(gone Held) (left Set) {
	for _, h := range s {
		if !h.sameOwner(gone) || !h.overlaps(gone) {
			left = append(left, h)
			continue
		}
		if before := h; h.Start < gone.Start {
			before.End = gone.Start - 1
			left = append(left, before)
		}
		if after := h; h.End > gone.End {
			after.Start = gone.End + 1
			left = append(left, after)
		}
	}
	return left
}

// With puts a lock in place of what its owner had in that range, and merges it with adjacent
// locks of the same type.
func (s Set) With(taken Held) Set {
	rest := slices.DeleteFunc(s.Without(taken), func(h Held) bool {
		joins := h.sameOwner(taken) && h.Exclusive == taken.Exclusive && (h.End == taken.Start-1 || taken.End == h.Start-1)
		if joins {
			taken.Start, taken.End = min(taken.Start, h.Start), max(taken.End, h.End)
		}
		return joins
	})
	return append(rest, taken)
}
