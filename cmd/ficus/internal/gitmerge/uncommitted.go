package gitmerge

import (
	"cmp"
	"crypto/rand"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
)

// This file commits what each side has staged or only edited, in the form of a stash.

const submoduleMode = "160000"

type blob struct{ mode, id string }

// tree has files by their paths from the top of a work tree.
type tree map[string]blob

// snapshot is the state of a checkout.
type snapshot struct {
	staged, files tree
	// skipped are the files that a sparse checkout leaves out.
	skipped map[string]bool
}

func (r *repository) saveUncommitted(refs *ownRefs) error {
	shown, saved := map[string]tree{}, map[string]bool{}
	save := func(c *checkout, state snapshot, event Event) error {
		id, err := r.commitSnapshot(c, state)
		if err != nil || id == "" || saved[id] {
			return err
		}
		name := "uncommitted"
		if c.gitDir != r.gitDir {
			name += "-" + refWord(path.Base(c.gitDir))
		}
		saved[id] = true
		refs.note(Note{Event: event, Node: c.side.Node, Ref: c.branch, As: refs.keep(c.side.ownRef(name), id)})
		return nil
	}
	for _, c := range r.checkouts[r.mine] {
		state, err := r.ownSnapshot(c)
		if shown[c.workTree] = state.files; err == nil {
			err = save(c, state, Saved)
		}
		for _, stray := range r.strays[c] {
			if err == nil && slices.ContainsFunc(stray.changed, func(name string) bool { return stray.entry(name).isBlob() }) {
				stray.gitDir, stray.head, stray.branch = c.gitDir, c.head, c.branch
				theirs := snapshot{staged: state.staged}
				if theirs.files, err = r.withChanges(stray, state); err == nil {
					err = save(stray, theirs, Uncommitted)
				}
			}
		}
		if err != nil {
			return r.errorf("%w", err)
		}
	}
	for _, s := range r.others {
		for _, c := range r.checkouts[s] {
			state, err := r.otherSnapshot(c, shown[c.workTree])
			if err == nil {
				err = save(c, state, Uncommitted)
			}
			if err != nil {
				return r.errorf("the side of %q: %w", s.Node, err)
			}
		}
	}
	return nil
}

func (c *checkout) entry(name string) Entry { return c.side.Entries[path.Join(c.workTree, name)] }

// readIndex takes "ours" of a file that is being merged.
func readIndex(g git) (snapshot, error) {
	items, err := g.list("ls-files", "--stage", "-t", "-z")
	state := snapshot{staged: tree{}, skipped: map[string]bool{}}
	for _, item := range items {
		info, name, _ := strings.Cut(item, "\t")
		fields := strings.Fields(info) // flag, mode, id, stage
		if _, listed := state.staged[name]; !listed || fields[3] == "2" {
			state.staged[name] = blob{fields[1], fields[2]}
		}
		if fields[0] == "S" {
			state.skipped[name] = true
		}
	}
	state.files = maps.Clone(state.staged)
	return state, err
}

// ownSnapshot reads only the files that git does not know to be clean.
func (r *repository) ownSnapshot(c *checkout) (snapshot, error) {
	state, err := readIndex(c.git)
	if err != nil || c.workTree == "" {
		return state, err
	}
	// To look into a submodule, git would run itself there with that one's config.
	dirty, err := c.in(filepath.Join(r.mine.dir, c.workTree)).list("diff-files", "--name-only", "--ignore-submodules=all", "-z")
	if err == nil {
		state.files, err = r.withShownFiles(c, state.files, dirty)
	}
	return state, err
}

// otherSnapshot is given the files of this side's checkout in the same folder, if there is one.
func (r *repository) otherSnapshot(c *checkout, shown tree) (snapshot, error) {
	state, err := readIndex(c.git)
	if err != nil || c.workTree == "" {
		return state, err
	}
	var unread []string
	for name, staged := range state.staged {
		switch same, known := shown[name]; {
		case staged.mode == submoduleMode || state.skipped[name] || c.entry(name).Differs:
		case known:
			state.files[name] = same
		default:
			unread = append(unread, name)
		}
	}
	if state.files, err = r.withShownFiles(c, state.files, unread); err == nil {
		state.files, err = r.withChanges(c, state)
	}
	return state, err
}

// withShownFiles reads some files from the mount. It passes over local files, which the unit
// lacks, as their bytes must not reach other nodes.
func (r *repository) withShownFiles(c *checkout, files tree, names []string) (tree, error) {
	return r.withFiles(files, filepath.Join(r.mine.dir, c.workTree), slices.DeleteFunc(names, func(name string) bool {
		name = path.Join(c.workTree, name)
		return c.workTree == r.top && r.mine.Entries[name].Kind == 0 && r.mine.has(name)
	}))
}

// withChanges reads the files in which another side differs, also those that only this side tracks.
func (r *repository) withChanges(c *checkout, state snapshot) (tree, error) {
	var names []string
	for _, name := range c.changed {
		if c.entry(name).isBlob() {
			if err := c.side.fetch(path.Join(c.workTree, name)); err != nil {
				return nil, err
			}
		} else if state.skipped[name] || state.staged[name].mode == submoduleMode {
			continue
		}
		names = append(names, name)
	}
	return r.withFiles(state.files, filepath.Join(c.side.dir, c.workTree), names)
}

// withFiles stores some files of a folder, and puts them in a copy of a tree. It removes those that are missing.
func (r *repository) withFiles(files tree, dir string, names []string) (tree, error) {
	files = maps.Clone(files)
	var present []string
	for _, name := range names {
		if isBlobAt(filepath.Join(dir, name)) {
			present = append(present, name)
		} else {
			delete(files, name)
		}
	}
	if len(present) == 0 {
		return files, nil
	}
	g, err := r.scratchIndex(files)
	if err == nil {
		_, err = g.in(dir).reading(present, "\x00").run("update-index", "--add", "--replace", "-z", "--stdin")
	}
	if err != nil {
		return nil, err
	}
	state, err := readIndex(g)
	return state.staged, err
}

// isBlobAt is false for a path through a symlink, as it is to git.
func isBlobAt(name string) bool {
	parent, _ := filepath.EvalSymlinks(filepath.Dir(name)) // Lstat fails too
	info, err := os.Lstat(name)
	return err == nil && parent == filepath.Dir(name) && info.Mode().Type()&^os.ModeSymlink == 0
}

// scratchIndex has no cached times, so git reads each file that it is given.
func (r *repository) scratchIndex(files tree) (git, error) {
	var items []string
	for _, name := range slices.Sorted(maps.Keys(files)) {
		items = append(items, files[name].mode+" "+files[name].id+"\t"+name)
	}
	g := r.own().with("GIT_INDEX_FILE=" + filepath.Join(r.scratch, "index-"+rand.Text()))
	_, err := g.reading(items, "\x00").run("update-index", "-z", "--index-info")
	return g, err
}

func (r *repository) readTree(commit string) (tree, error) {
	files := tree{}
	if commit == "" {
		return files, nil
	}
	items, err := r.own().list("ls-tree", "-r", "-z", commit)
	for _, item := range items {
		info, name, _ := strings.Cut(item, "\t")
		fields := strings.Fields(info) // mode, type, id
		files[name] = blob{fields[0], fields[2]}
	}
	return files, err
}

// commitSnapshot returns a commit that `git stash apply` takes, or "" if the checkout is clean.
func (r *repository) commitSnapshot(c *checkout, state snapshot) (id string, err error) {
	if len(state.files) == 0 && !c.side.has(path.Join(c.gitDir, "index")) {
		return "", nil // it is bare, or was never checked out
	}
	committed, err := r.readTree(c.head)
	if err != nil || maps.Equal(committed, state.staged) && maps.Equal(committed, state.files) {
		return "", err
	}
	base, branch := c.head, cmp.Or(strings.TrimPrefix(c.branch, branchPrefix), "no branch")
	if base == "" {
		if base, err = r.commitTree(nil, "Before the first commit"); err != nil {
			return "", err
		}
	}
	staged, err := r.commitTree(state.staged, "Staged work on "+branch, base)
	if err != nil {
		return "", err
	}
	return r.commitTree(state.files, "Uncommitted work on "+branch, base, staged)
}

// commitTree dates a commit by its first parent. So the same state gives the same commit on each
// run, and on each node.
func (r *repository) commitTree(files tree, message string, parents ...string) (string, error) {
	g, err := r.scratchIndex(files)
	if err != nil {
		return "", err
	}
	id, err := g.run("write-tree", "--missing-ok") // a partial clone lacks some, and checkComplete finds the rest
	if err != nil {
		return "", err
	}
	args, date := []string{"commit-tree", id}, "0"
	for _, parent := range parents {
		args = append(args, "-p", parent)
	}
	if len(parents) > 0 {
		out, err := g.run("rev-list", "-1", "--timestamp", parents[0], "--")
		if err != nil {
			return "", err
		}
		date, _, _ = strings.Cut(out, " ")
	}
	return g.with("GIT_AUTHOR_DATE=@"+date+" +0000", "GIT_COMMITTER_DATE=@"+date+" +0000").reading([]string{message}, "\n").run(args...)
}
