package gitmerge

import (
	"errors"
	"maps"
	"path"
	"slices"
	"strings"
)

// This file gives the other sides' commits refs on this one.

// mergeRefs cannot tell a ref that one side has made from one that the other has deleted, so it keeps both.
func (r *repository) mergeRefs(refs *ownRefs) error {
	for _, s := range r.others {
		theirs, err := readRefs(r.checkouts[s][0].git)
		if err != nil {
			return r.errorf("the side of %q: %w", s.Node, err)
		}
		delete(theirs, stashRef)
		for _, name := range slices.Sorted(maps.Keys(theirs)) {
			if err := r.mergeRef(refs, s, name, theirs[name]); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *repository) mergeRef(refs *ownRefs, s *side, name, theirs string) error {
	mine, isBranch, isTag := refs.ids[name], strings.HasPrefix(name, branchPrefix), strings.HasPrefix(name, tagPrefix)
	if mine == theirs {
		return nil
	}
	event, canMove := Renamed, refs.isFree(name)
	if mine != "" && !isTag {
		switch base, err := r.own().run("merge-base", mine, theirs); {
		case err != nil && !isRefusal(err): // it refuses those with no common ancestor
			return err
		case base == theirs:
			return nil
		case base == mine:
			canMove = true
		case isBranch:
			event = Diverged
		}
	}
	if canMove {
		moved, err := r.fastForward(refs, name, theirs)
		if err != nil {
			return err
		}
		if event = Added; !moved {
			event = Behind
		} else if mine != "" {
			event = FastForwarded
		}
	}
	if event != Added && event != FastForwarded {
		refs.note(Note{Event: event, Node: s.Node, Ref: name, As: refs.keep(s.conflictRef(name), theirs)})
	} else if isBranch || isTag {
		refs.note(Note{Event: event, Node: s.Node, Ref: name})
	}
	return nil
}

// nameDetachedHeads makes a branch for each HEAD that is on none, on any side.
func (r *repository) nameDetachedHeads(refs *ownRefs) error {
	for _, s := range r.sides() {
		for _, c := range r.checkouts[s] {
			if c.branch != "" || c.head == "" {
				continue
			}
			alone, err := r.own().run("rev-list", "-1", c.head, "--not", "--branches", "--tags", "--remotes", "--")
			if err != nil {
				return r.errorf("the HEAD of %q: %w", s.Node, err)
			}
			if alone != "" {
				refs.note(Note{Event: Detached, Node: s.Node, As: refs.keep(s.conflictRef(branchPrefix+"detached"), c.head)})
			}
		}
	}
	return nil
}

type stash struct{ id, message string }

// stashes lists a side's, the oldest first.
func (r *repository) stashes(s *side) (stashes []stash, err error) {
	g := r.checkouts[s][0].git
	top, err := g.ask("rev-parse", "-q", "--verify", stashRef)
	if err != nil || top == "" {
		return nil, err
	}
	items, err := g.list("log", "--walk-reflogs", "-z", "--format=%H %gs", stashRef, "--")
	for _, item := range slices.Backward(items) {
		id, message, _ := strings.Cut(item, " ")
		stashes = append(stashes, stash{id, message})
	}
	if len(stashes) == 0 || stashes[len(stashes)-1].id != top {
		stashes = append(stashes, stash{top, "stash"})
	}
	return stashes, err
}

// autostashes lists the work that a merge or a rebase has put aside until it ends.
func (r *repository) autostashes(s *side) (stashes []stash, err error) {
	for _, c := range r.checkouts[s] {
		for _, name := range []string{"MERGE_AUTOSTASH", "rebase-merge/autostash", "rebase-apply/autostash"} {
			if id, err := s.read(path.Join(c.gitDir, name)); err != nil {
				return nil, err
			} else if objectID.MatchString(id) {
				stashes = append(stashes, stash{id, "autostash"})
			}
		}
	}
	return stashes, nil
}

// mergeStashes puts the other sides' stashes on this side's stack. Only the top of that is a ref,
// so each of the rest gets one.
func (r *repository) mergeStashes(refs *ownRefs) error {
	all, err := r.stashes(r.mine)
	if err != nil {
		return r.errorf("%w", err)
	}
	had := len(all)
	for _, s := range r.others {
		theirs, err := r.stashes(s)
		aside, asideErr := r.autostashes(s)
		if err = errors.Join(err, asideErr); err != nil {
			return r.errorf("the stashes of %q: %w", s.Node, err)
		}
		for _, next := range slices.Concat(theirs, aside) {
			if !slices.ContainsFunc(all, func(old stash) bool { return old.id == next.id }) {
				all = append(all, stash{next.id, refWord(s.Node) + ": " + next.message})
				refs.note(Note{Event: Stashed, Node: s.Node, Ref: next.message})
			}
		}
	}
	for i, next := range all {
		if i < len(all)-1 {
			refs.keep(ownPrefix+"stashes/"+next.id[:12], next.id)
		}
		if i >= had {
			if err := r.pushStash(refs, next); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *repository) pushStash(refs *ownRefs, next stash) error {
	if err := r.checkComplete([]string{next.id}, slices.Collect(maps.Values(refs.written))); err != nil {
		return err
	}
	if err := r.mine.root.MkdirAll(r.path("logs"), 0o777); err != nil {
		return err
	}
	if _, err := r.own().toTheEnd().run("update-ref", "--create-reflog", "-m", next.message, stashRef, next.id); err != nil {
		return r.errorf("%w", err)
	}
	refs.ids[stashRef], refs.written[stashRef] = next.id, next.id
	return nil
}

// saveReflogs keeps the commits that only another side's reflogs lead to, as those logs will go.
// They become the parents of one empty commit.
func (r *repository) saveReflogs(refs *ownRefs) error {
	for _, s := range r.others {
		tips, err := r.abandonedTips(refs, s)
		if err != nil {
			return r.errorf("the reflogs of %q: %w", s.Node, err)
		} else if len(tips) == 0 {
			continue
		}
		id, err := r.commitTree(nil, "Commits that were only in reflogs", tips...)
		if err != nil {
			return err
		}
		refs.note(Note{Event: Abandoned, Node: s.Node, As: refs.keep(s.ownRef("reflog"), id)})
	}
	return nil
}

func (r *repository) abandonedTips(refs *ownRefs, s *side) (tips []string, err error) {
	var revisions []string
	for prefix, checkouts := range map[string][]*checkout{"": r.checkouts[s], "^": r.checkouts[r.mine]} {
		for _, c := range checkouts {
			logged, err := c.list("log", "--walk-reflogs", "--all", "-z", "--format="+prefix+"%H")
			if err != nil {
				return nil, err
			}
			revisions = append(revisions, logged...)
		}
	}
	slices.Sort(revisions)
	// A reflog may outlive what its commits need, which must not end in a broken ref.
	out, err := r.own().reading(slices.Compact(revisions), "\n").run("rev-list", "--parents", "--topo-order", "--stdin", "--not", "--all")
	if isRefusal(err) {
		return nil, nil
	}
	isParent := map[string]bool{}
	for line := range strings.Lines(out) {
		ids := strings.Fields(line)
		if !isParent[ids[0]] {
			if err := r.checkComplete(ids[:1], slices.Collect(maps.Values(refs.written))); isRefusal(err) {
				continue
			} else if err != nil {
				return nil, err
			}
			tips = append(tips, ids[0])
		}
		for _, parent := range ids[1:] {
			isParent[parent] = true
		}
	}
	return tips, err
}
