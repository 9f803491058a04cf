package history

import (
	"cmp"
	"encoding/binary"
	"errors"
	"math"
	"slices"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/tree/changes"
	"ficus/physical/internal/tree/rowstore"
)

// Priority ranks versions for dropping when the disk is short. The lowest go first.
type Priority uint8

const (
	oneOfMany Priority = iota // an older version of a path with manyVersions or more
	oneOfFew                  // or the latest of many
	onlyOne                   // or the last that a removed file had
	mergeBase
)

// manyVersions is how many make a path a busy one.
const manyVersions = 3

// Candidate is a version that history can drop, once the candidates before it have gone.
type Candidate struct {
	Priority Priority
	Time     api.Time
	// Events lists the version's own event, and then those whose bytes would all be freed with it.
	Events []api.EventID
	// Latest is when the last of their versions ended.
	Latest api.Time
	// Bytes is the space that dropping them frees.
	Bytes int64

	refs []api.Ref
}

// Compare gives the order in which versions go, within a volume and across volumes.
func (s *Candidate) Compare(other *Candidate) int {
	return cmp.Or(cmp.Compare(s.Priority, other.Priority), cmp.Compare(s.Time, other.Time))
}

// Rank lists the versions in history, in the order in which they are to go.
func Rank(records *rowstore.Snapshot, isBase func(*api.Event) bool) ([]Candidate, error) {
	type trail struct {
		versions int
		latest   api.EventID
	}
	trails := map[api.Place]trail{}
	placeOf := func(event *api.Event) api.Place {
		if event.Place.IsZero() {
			return api.Place{Name: event.Path}
		}
		return event.Place
	}
	err := records.Events(0, func(event api.Event) bool {
		if IsThinned(&event) || holdsBytes(&event) {
			trails[placeOf(&event)] = trail{trails[placeOf(&event)].versions + 1, event.ID}
		}
		return true
	})
	var all []Candidate
	err = errors.Join(err, records.Events(0, func(event api.Event) bool {
		if !holdsBytes(&event) {
			return true
		}
		trail, priority := trails[placeOf(&event)], oneOfFew
		switch latest := trail.latest == event.ID; {
		case isBase(&event):
			priority = mergeBase
		case trail.versions == 1, latest && event.Kind == api.Removed && event.Note != changes.NameStays:
			priority = onlyOne
		case trail.versions >= manyVersions && !latest:
			priority = oneOfMany
		}
		all = append(all, Candidate{Priority: priority, Time: event.Time, Latest: event.Time, Events: []api.EventID{event.ID}, refs: Refs(&event)})
		return true
	}))
	slices.SortStableFunc(all, func(a, b Candidate) int { return a.Compare(&b) })
	return all, err
}

func holdsBytes(event *api.Event) bool {
	return slices.ContainsFunc(Refs(event), func(ref api.Ref) bool { return !ref.IsHole() })
}

// inUse is the owner of the blobs that history cannot free.
const inUse = math.MaxInt32

// SizeCounter finds how much dropping each version would free. Versions share blobs, so each
// blob is counted for its owner: the last version to go that refers to it.
type SizeCounter struct {
	blobs *blob.Store
	// owners maps the first 8 bytes of a blob's hash to the index of its owner.
	owners map[uint64]int32
}

// NewSizeCounter returns an empty counter. Call Use for all live content before Measure.
func NewSizeCounter(blobs *blob.Store) *SizeCounter {
	return &SizeCounter{blobs: blobs, owners: map[uint64]int32{}}
}

// Use notes content that stays.
func (s *SizeCounter) Use(ref api.Ref) error {
	_, _, err := s.claim(ref, inUse, true)
	return err
}

// Measure fills in the Bytes of the candidates from Rank, and leaves out those that would free
// nothing.
func (s *SizeCounter) Measure(ranked []Candidate) ([]Candidate, error) {
	for i := len(ranked) - 1; i >= 0; i-- {
		version, first := &ranked[i], int32(inUse)
		for _, ref := range version.refs {
			owner, bytes, err := s.claim(ref, int32(i), false)
			if err != nil {
				return nil, err
			}
			first, version.Bytes = min(first, owner), version.Bytes+bytes
		}
		if version.refs = nil; version.Bytes == 0 && first != inUse {
			with := &ranked[first]
			with.Events, with.Latest = append(with.Events, version.Events...), max(with.Latest, version.Time)
		}
	}
	return slices.DeleteFunc(ranked, func(s Candidate) bool { return s.Bytes == 0 }), nil
}

// claim gives an owner those blobs of a tree that have none yet. It returns the root's owner,
// and the bytes claimed. Versions claim in reverse order of dropping, so the root's owner is
// the first to go among the owners in its tree.
func (s *SizeCounter) claim(ref api.Ref, owner int32, stored bool) (first int32, bytes int64, err error) {
	if ref.IsHole() {
		return inUse, 0, nil
	}
	key := binary.BigEndian.Uint64(ref.Hash[:])
	if first, owned := s.owners[key]; owned {
		return first, 0, nil
	}
	if ref.Level == 0 {
		if !stored {
			if stored, err = s.blobs.Has(ref.BlobID); !stored {
				return inUse, 0, err
			}
		}
		s.owners[key] = owner
		return owner, ref.Size, nil
	}
	list, err := s.blobs.Get(ref.BlobID, nil)
	if errors.Is(err, api.ErrAbsent) || errors.Is(err, api.ErrDamaged) && owner != inUse {
		return inUse, 0, nil
	} else if err != nil {
		return 0, 0, err
	}
	children, err := blob.DecodeList(ref.Level, list)
	for i := 0; err == nil && i < len(children); i++ {
		var more int64
		_, more, err = s.claim(children[i].Ref, owner, true)
		bytes += more
	}
	s.owners[key] = owner
	return owner, bytes + int64(len(list)), err
}
