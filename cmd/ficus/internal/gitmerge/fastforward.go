package gitmerge

import (
	"maps"
	"path"
	"path/filepath"
	"slices"
	"strings"
)

// operationFiles are in a git folder while a merge, a rebase or the like is under way.
var operationFiles = []string{"MERGE_HEAD", "CHERRY_PICK_HEAD", "REVERT_HEAD", "BISECT_LOG", "rebase-merge", "rebase-apply", "sequencer"}

// fastForward moves a ref, and the work tree that has it checked out. It reports false, and
// changes nothing, if that work tree cannot follow.
func (r *repository) fastForward(refs *ownRefs, name, to string) (moved bool, err error) {
	var users []*checkout
	for _, c := range r.checkouts[r.mine] {
		if uses, err := c.uses(name); err != nil {
			return false, err
		} else if uses {
			users = append(users, c)
		}
	}
	if len(users) == 0 {
		refs.set(name, to)
		return true, nil
	}
	c := users[0]
	if can, err := r.canCheckOut(c, to); err != nil || !can || len(users) > 1 {
		return false, err
	}
	// Nothing may fail, or stop it, between the work tree and the branch.
	if err := refs.commit(); err != nil {
		return false, err
	}
	if err := r.checkComplete([]string{to}, slices.Collect(maps.Values(refs.written))); err != nil {
		return false, err
	}
	g, from := c.in(filepath.Join(r.mine.dir, c.workTree)).toTheEnd(), c.head
	if from == "" {
		if from, err = g.run("mktree"); err != nil {
			return false, err
		}
	}
	if _, err = g.ask("update-index", "-q", "--ignore-submodules", "--refresh"); err == nil {
		_, err = g.run("read-tree", "-m", "-u", "--no-recurse-submodules", from, to)
	}
	if isRefusal(err) {
		return false, nil // it would overwrite uncommitted work
	} else if err == nil {
		_, err = g.run("update-ref", "-m", "ficus resolve --merge: fast-forward", name, to, c.head)
	}
	if err != nil {
		return false, r.errorf("%w", err)
	}
	refs.set(name, to)
	c.head, refs.written[name] = to, to
	return true, nil
}

// uses reports whether a checkout is on a branch, or will return to it. The HEAD of a bare
// repository only names the default.
func (c *checkout) uses(branch string) (bool, error) {
	for _, name := range []string{"rebase-merge/head-name", "rebase-apply/head-name"} {
		if rebased, err := c.side.read(path.Join(c.gitDir, name)); err != nil || rebased == branch {
			return true, err
		}
	}
	return c.branch == branch && (c.workTree != "" || c.side.has(path.Join(c.gitDir, "index"))), nil
}

// canCheckOut reports whether git, without the user's config, would write the files as they expect.
func (r *repository) canCheckOut(c *checkout, commit string) (bool, error) {
	if c.workTree == "" || r.isPartialClone() || slices.ContainsFunc(operationFiles, func(name string) bool { return r.mine.has(path.Join(c.gitDir, name)) }) {
		return false, nil
	}
	state, err := readIndex(c.git)
	if err != nil || len(state.skipped) > 0 {
		return false, err
	}
	files, err := r.readTree(commit)
	if err != nil {
		return false, err
	}
	if filtered, err := r.hasFilters(files); err != nil || filtered {
		return false, err
	}
	// Git would overwrite a file that it ignores, or a folder of those.
	for name, file := range files {
		if _, tracked := state.staged[name]; !tracked && file.mode != submoduleMode && r.mine.has(path.Join(c.workTree, name)) {
			return false, nil
		}
	}
	return true, nil
}

// hasFilters reports whether some file may need a command to be checked out, as those of git-lfs do.
func (r *repository) hasFilters(files tree) (bool, error) {
	attributes, err := r.mine.read(r.path("info/attributes"))
	for name, file := range files {
		if err == nil && path.Base(name) == ".gitattributes" && file.mode != submoduleMode {
			var text string
			text, err = r.own().run("cat-file", "blob", file.id)
			attributes += "\n" + text
		}
	}
	return strings.Contains(attributes, "filter="), err
}
