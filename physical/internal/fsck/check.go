// Package fsck finds damage in a running replica, and heals its content from peers.
package fsck

import (
	"context"
	"errors"
	"maps"
	"slices"

	"ficus/api"
	"ficus/physical/internal/content"
	"ficus/physical/internal/core"
	"ficus/physical/internal/history"
	"ficus/physical/internal/tree/repair"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// Checker finds one replica's damage, and heals it from peers.
type Checker struct {
	replica *core.Replica
	// seenDamage lists the blobs that could not be healed. Only the node's upkeep uses it.
	seenDamage []api.BlobID
}

// NewChecker returns a Checker for a replica.
func NewChecker(replica *core.Replica) *Checker { return &Checker{replica: replica} }

// Problem is something that Check found.
type Problem struct {
	Path string // empty if it concerns no file that can be named
	What string
	// Unsound says that only a rebuild can repair it. Heal repairs the others.
	Unsound bool
}

// Findings is the result of Check.
type Findings struct {
	Checked  api.Progress
	Problems []Problem

	absent     []api.BlobID // blobs that should be stored, and are not even indexed
	unreadable []vv.Stamp   // the versions that this replica cannot give a peer
}

// Check verifies the hash of every blob, every record, and all that is derived
// from the records. The replica stays in use meanwhile.
func (c *Checker) Check(ctx context.Context, progress func(api.Progress)) (*Findings, error) {
	done := api.Progress{TotalObjects: c.replica.Status().Objects, TotalBytes: c.replica.Size()}
	const step = 8 << 20
	var after api.BlobID
	for finished := false; !finished; progress(done) {
		var err error
		if after, finished, err = c.replica.Blobs.Scrub(ctx, after, step); err != nil {
			return nil, err
		}
		done.Bytes = min(done.Bytes+step, done.TotalBytes)
	}
	done.Bytes = done.TotalBytes
	return c.checkRecords(ctx, done, progress)
}

// scan checks the records, and finds the files that known damage belongs to.
type scan struct {
	Findings
	replica *core.Replica
	records *rowstore.Snapshot
	damaged map[api.BlobID]bool
}

func (c *Checker) checkRecords(ctx context.Context, done api.Progress, progress func(api.Progress)) (*Findings, error) {
	// On a full disk, what is durable already can still be checked.
	if err := c.replica.Table.Sync(); err != nil && !errors.Is(err, api.ErrNoSpace) {
		return nil, err
	}
	records, err := c.replica.Tree.Snapshot()
	if err != nil {
		return nil, err
	}
	defer records.Close()
	s := &scan{Findings: Findings{Checked: done}, replica: c.replica, records: records, damaged: map[api.BlobID]bool{}}
	for _, id := range c.replica.Blobs.Damaged() {
		s.damaged[id] = true
	}
	err = repair.Check(records, func(row *rowstore.Row) error {
		s.Checked.Objects++
		progress(s.Checked)
		return errors.Join(s.checkRow(row), ctx.Err())
	}, func(found repair.Inconsistency) {
		s.Problems = append(s.Problems, Problem{found.Path, found.What, true})
	})
	if err == nil && !slices.ContainsFunc(s.Problems, func(p Problem) bool { return p.Unsound }) {
		err = s.checkHistory(ctx)
	}
	if err != nil {
		return nil, err
	}
	c.replica.Unreadable.Store(&s.unreadable)
	return &s.Findings, nil
}

// fault returns the first blob of some content that is damaged or absent, with the error for it.
func (s *scan) fault(refs []api.Ref) (at api.Ref, err error) {
	session := s.replica.Blobs.Begin()
	defer session.Close()
	for _, root := range refs {
		err := content.Walk(session, root, func(ref api.Ref) error {
			if at = ref; s.damaged[ref.BlobID] {
				return api.ErrDamaged
			}
			has, err := s.replica.Blobs.Has(ref.BlobID)
			if err == nil && !has {
				return api.ErrAbsent
			}
			return err
		})
		if err != nil {
			return at, err
		}
	}
	return at, nil
}

func isFault(err error) bool { return errors.Is(err, api.ErrDamaged) || errors.Is(err, api.ErrAbsent) }

func (s *scan) checkRow(row *rowstore.Row) error {
	versions := map[vv.Stamp]*api.Content{}
	for _, object := range []*api.Object{&row.Known, row.Object()} {
		for i := range object.Contents {
			versions[object.Contents[i].Stamp] = &object.Contents[i]
		}
	}
	if row.Draft != nil {
		versions[vv.Stamp{}] = &api.Content{Data: row.Draft.Data}
	} else if row.Equivalent != nil {
		versions[vv.Stamp{}] = row.Equivalent
	}
	for _, stamp := range slices.SortedFunc(maps.Keys(versions), vv.Stamp.Compare) {
		if err := s.checkVersion(row, versions[stamp]); err != nil {
			return err
		}
	}
	return nil
}

func (s *scan) checkVersion(row *rowstore.Row, version *api.Content) error {
	at, fault := s.fault(version.Refs())
	if !isFault(fault) {
		return fault
	}
	shown := row.Visible() && (version.Stamp == row.Shown || version.Stamp.IsZero())
	isSide := slices.ContainsFunc(row.Known.Siblings(), func(side *api.Content) bool { return side.Stamp == version.Stamp })
	problem := Problem{Path: repair.PathOf(s.records, row), What: "its content is damaged"}
	if errors.Is(fault, api.ErrAbsent) {
		awaited := slices.Contains(version.Refs(), at) && (row.Lacking || row.Published != nil || !isSide && !shown)
		// A sweep may have taken what was replaced since the snapshot.
		current := false
		err := s.replica.View(func(tx *view.Tx) error {
			current = slices.Contains(tx.Row(row.ID()).Refs(), version.Data)
			awaited = awaited || slices.Contains(version.Refs(), at) && !tx.MustStore(tx.Row(row.ID()))
			return nil
		})
		if err != nil || !current || awaited && (!shown || s.replica.OnDemand()) {
			return err
		}
		if problem.What = "its content is missing"; !awaited {
			s.absent = append(s.absent, at.BlobID)
		}
	}
	if !shown {
		problem.What += ", in version " + version.Stamp.String()
	}
	if s.Problems = append(s.Problems, problem); isSide {
		s.unreadable = append(s.unreadable, version.Stamp)
	}
	return nil
}

// checkHistory reports damaged versions in history. It ignores absent ones, since history also
// lists versions whose bytes never came.
func (s *scan) checkHistory(ctx context.Context) error {
	var failed error
	err := s.records.Events(0, func(event api.Event) bool {
		if _, fault := s.fault(history.Refs(&event)); errors.Is(fault, api.ErrDamaged) {
			s.Problems = append(s.Problems, Problem{Path: event.Path, What: "an earlier version, in history, is damaged"})
		} else if !isFault(fault) {
			failed = errors.Join(fault, ctx.Err())
		}
		return failed == nil
	})
	return errors.Join(err, failed)
}

// Heal asks other members for the content that a Check found damaged or missing,
// and returns what is still wrong.
func (c *Checker) Heal(ctx context.Context, found *Findings, progress func(api.Progress)) (*Findings, error) {
	for {
		for _, id := range found.absent {
			if err := c.replica.Blobs.Miss(id); err != nil {
				return nil, err
			}
		}
		healed, err := c.replica.Fetcher.Heal(ctx)
		if err != nil {
			return nil, err
		}
		// A file's later faults show only once its first is healed.
		found.Checked.Objects = 0
		if found, err = c.checkRecords(ctx, found.Checked, progress); err != nil || healed == 0 || len(found.Problems) == 0 {
			return found, err
		}
	}
}
