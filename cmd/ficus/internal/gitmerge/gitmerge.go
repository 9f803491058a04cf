// Package gitmerge brings the work on the other sides of a git repository's conflict into the side
// that is shown here, by running the user's git.
//
// It only adds objects and refs, and fast-forwards branches. So it can be interrupted and run
// again, and once it has succeeded the other sides can go.
package gitmerge

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"ficus/api"
)

// Event is something that the user should know of a merge.
type Event uint8

// The events. Ref is a ref's name on Node, and As is the ref that has the work now.
const (
	Copied        Event = iota // only Node had the repository
	Kept                       // Node did not have it
	Added                      // only Node had Ref
	FastForwarded              // Ref has moved to where Node had it
	Diverged                   // both have commits of their own on the branch Ref
	Behind                     // Ref is checked out here, and could not be fast-forwarded
	Renamed                    // Ref means something else here
	Detached                   // Node had commits on no branch
	Stashed                    // one of Node's stashes is on the stack now
	Uncommitted                // Node had work on Ref that it had not committed
	Saved                      // so has this side, where it stays in the work tree
	Abandoned                  // only Node's reflogs had some commits
	Configured                 // Node's config differs, and was not taken
)

// Note reports an Event.
type Note struct {
	Event         Event
	Repository    string // the path of its work tree, or else of its own folder
	Node, Ref, As string
}

// merger is one run of Merge.
type merger struct {
	ctx context.Context
	// top is the unit's folder, from the volume's root.
	top     string
	scratch string
	mine    *side
	others  []*side
	report  func(Note)
}

// Merge works on the unit at top, which is a path from the folder root that shows the volume.
// It includes the unit's submodules and linked work trees.
func Merge(ctx context.Context, root, top string, mine Side, others []Side, report func(Note)) (err error) {
	m := &merger{ctx: ctx, top: top, report: report}
	if m.scratch, err = os.MkdirTemp("", "ficus-git-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(m.scratch)) }()
	if m.mine, err = openSide(mine, root, true); err != nil {
		return err
	}
	defer m.mine.close()
	for _, other := range others {
		dir, err := os.MkdirTemp(m.scratch, "side-")
		if err != nil {
			return err
		}
		s, err := openSide(other, dir, false)
		if err != nil {
			return err
		}
		defer s.close()
		m.others = append(m.others, s)
	}
	return m.run()
}

func (m *merger) run() error {
	var repositories []*repository
	for _, gitDir := range findGitDirs(m.top, m.sides()) {
		r, err := m.openRepository(gitDir)
		if err != nil {
			return err
		}
		repositories = append(repositories, r)
	}
	for _, s := range m.others {
		if err := assignChanges(s, m.mine, repositories); err != nil {
			return err
		}
	}
	for _, r := range repositories {
		if err := r.merge(); err != nil {
			return err
		}
	}
	return nil
}

func (m *merger) sides() []*side { return append([]*side{m.mine}, m.others...) }

// merge saves all that is uncommitted before it moves any branch.
func (r *repository) merge() error {
	if err := r.copyObjects(); err != nil {
		return err
	}
	refs, err := r.readOwnRefs()
	if err != nil {
		return err
	}
	before := slices.Collect(maps.Values(refs.ids))
	if err := r.saveUncommitted(refs); err != nil {
		return err
	}
	// That work is to be applied after the branches are merged, so the user hears of it last.
	uncommitted := refs.notes
	refs.notes = nil
	for _, step := range []func(*ownRefs) error{r.mergeRefs, r.nameDetachedHeads, r.mergeStashes, r.saveReflogs} {
		if err := step(refs); err != nil {
			return err
		}
		if err := refs.commit(); err != nil {
			return err
		}
	}
	for _, n := range uncommitted {
		r.note(n)
	}
	for _, s := range r.merger.others {
		if entry := s.Entries[r.path("config")]; !slices.Contains(r.others, s) {
			r.note(Note{Event: Kept, Node: s.Node})
		} else if entry.Differs && entry.Kind == api.KindFile {
			r.note(Note{Event: Configured, Node: s.Node})
		}
	}
	// A `git gc` may have pruned the copies before they had refs.
	return r.checkComplete(slices.Collect(maps.Values(refs.ids)), before)
}

func (r *repository) note(n Note) {
	n.Repository = filepath.Join(r.mine.dir, r.gitDir)
	if dir := r.checkouts[r.mine][0].workTree; dir != "" {
		n.Repository = filepath.Join(r.mine.dir, dir)
	}
	r.report(n)
}

func (r *repository) errorf(format string, args ...any) error {
	return fmt.Errorf("in %q: %w", filepath.Join(r.mine.dir, r.gitDir), fmt.Errorf(format, args...))
}
