package gitmerge

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"

	"ficus/api"
)

// This file finds the repositories and work trees of a unit.

const dotGit = ".git"

// repository is the unit's own, or a submodule's.
type repository struct {
	*merger
	gitDir string
	// others are the other sides that have it.
	others []*side
	// checkouts has each side's, the main one first.
	checkouts map[*side][]*checkout
	// strays has, for a checkout on this side, the other sides that only have its files.
	strays map[*checkout][]*checkout
	config string
}

// checkout is a HEAD with its index, on one side.
type checkout struct {
	git
	side *side
	// gitDir is the repository's, or for a linked work tree a folder in it.
	gitDir string
	// workTree is empty if there is none in the volume.
	workTree string
	// head is empty on a branch with no commit, and branch if HEAD is detached.
	head, branch string
	// changed has, for another side, the paths from the work tree's top that differ from this side's.
	changed []string
}

func (r *repository) path(name string) string { return path.Join(r.gitDir, name) }

func (s *side) hasRepository(gitDir string) bool {
	return s.has(path.Join(gitDir, "HEAD")) && s.has(path.Join(gitDir, "objects")) && s.has(path.Join(gitDir, "refs"))
}

// IsRepository reports whether the unit at top is one on any side.
func IsRepository(top string, sides []Side) bool {
	return slices.ContainsFunc(sides, func(listed Side) bool {
		s := side{Side: listed}
		return s.hasRepository(top) || s.hasRepository(path.Join(top, dotGit))
	})
}

// findGitDirs lists the repositories on any side, each before its submodules.
func findGitDirs(top string, sides []*side) (gitDirs []string) {
	var all []string
	for _, s := range sides {
		for _, name := range s.paths {
			if path.Base(name) == "HEAD" && s.hasRepository(path.Dir(name)) {
				all = append(all, path.Dir(name))
			}
		}
	}
	slices.SortFunc(all, func(a, b string) int { return cmp.Or(len(a)-len(b), strings.Compare(a, b)) })
	for _, dir := range slices.Compact(all) {
		// A bare repository among the tracked files is only files.
		if dir == top || path.Base(dir) == dotGit || strings.Contains("/"+dir, "/modules/") && isInAny(gitDirs, dir) {
			gitDirs = append(gitDirs, dir)
		}
	}
	return gitDirs
}

func isInAny(dirs []string, name string) bool {
	return slices.ContainsFunc(dirs, func(dir string) bool {
		_, inside := within(dir, name)
		return inside
	})
}

func (m *merger) openRepository(gitDir string) (r *repository, err error) {
	r = &repository{merger: m, gitDir: gitDir, checkouts: map[*side][]*checkout{}, strays: map[*checkout][]*checkout{}}
	r.others = slices.DeleteFunc(slices.Clone(m.others), func(s *side) bool { return !s.hasRepository(gitDir) })
	sides := append([]*side{m.mine}, r.others...)
	for _, s := range sides {
		if err := r.refuseSymlinks(s); err != nil {
			return nil, err
		}
	}
	copied := !m.mine.hasRepository(gitDir) && len(r.others) > 0
	if copied {
		if err := r.copyRepository(r.others[0]); err != nil {
			return nil, err
		}
	}
	if r.config, err = r.safeConfig(); err != nil {
		return nil, err
	}
	for _, s := range sides {
		if err := r.openCheckouts(s); err != nil {
			return nil, r.errorf("the side of %q: %w", s.Node, err)
		}
	}
	if copied {
		r.note(Note{Event: Copied, Node: r.others[0].Node})
	}
	return r, nil
}

// refuseSymlinks keeps git from reading or writing wherever a peer's link leads.
func (r *repository) refuseSymlinks(s *side) error {
	for _, name := range s.below(r.gitDir) {
		rest, _ := within(r.gitDir, name)
		if first, _, _ := strings.Cut(rest, "/"); s.Entries[name].Kind == api.KindSymlink &&
			(slices.Contains(sharedFiles, first) || slices.Contains([]string{"HEAD", "index", "objects", "shallow", "worktrees"}, first)) {
			return r.errorf("on the side of %q, %q is a symlink", s.Node, rest)
		}
	}
	return nil
}

// copyRepository is for one that this side lacks. HEAD comes last, as it makes the folder count as one.
func (r *repository) copyRepository(from *side) error {
	var heads []string
	for _, name := range from.below(r.gitDir) {
		if path.Base(name) == "HEAD" {
			heads = append(heads, name)
		} else if !strings.HasSuffix(name, ".lock") {
			if err := r.mine.copyIfMissing(from, name); err != nil {
				return err
			}
		}
	}
	for _, name := range slices.Backward(heads) {
		if err := r.mine.copyIfMissing(from, name); err != nil {
			return err
		}
	}
	return nil
}

func (r *repository) openCheckouts(s *side) error {
	gitDirs := []string{r.gitDir}
	for _, name := range s.below(r.path("worktrees")) {
		if path.Dir(name) == r.path("worktrees") && s.has(path.Join(name, "HEAD")) {
			gitDirs = append(gitDirs, name)
		}
	}
	for _, gitDir := range gitDirs {
		c := &checkout{side: s, gitDir: gitDir}
		var err error
		if c.git, err = r.scratchGitDir(s, gitDir); err != nil {
			return err
		}
		if c.workTree, err = r.findWorkTree(s, gitDir); err != nil {
			return err
		}
		if c.head, err = c.ask("rev-parse", "-q", "--verify", "HEAD"); err != nil {
			return err
		}
		if c.branch, err = c.ask("symbolic-ref", "-q", "HEAD"); err != nil {
			return err
		}
		r.checkouts[s] = append(r.checkouts[s], c)
	}
	return nil
}

// findWorkTree returns the folder whose .git is, or names, a git folder.
func (r *repository) findWorkTree(s *side, gitDir string) (string, error) {
	if path.Base(gitDir) == dotGit {
		return path.Dir(gitDir), nil
	}
	link, err := s.read(path.Join(gitDir, "gitdir"))
	if gitDir == r.gitDir {
		var config map[string]string
		config, err = r.readConfig(s)
		link = path.Join(config["core.worktree"], dotGit)
	}
	if err != nil {
		return "", err
	}
	candidates := []string{path.Join(gitDir, link)}
	if path.IsAbs(link) {
		// It begins with wherever its author had mounted the volume.
		candidates = nil
		for _, rest, more := strings.Cut(path.Clean(link), "/"); more; _, rest, more = strings.Cut(rest, "/") {
			candidates = append(candidates, rest)
		}
	}
	for _, name := range candidates {
		holder := s
		if _, listed := s.Entries[name]; !listed {
			holder = r.mine // outside the unit's folder, only what differs is listed
		}
		if back, err := holder.read(name); err != nil {
			return "", err
		} else if strings.HasPrefix(back, "gitdir: ") && path.Base(back) == path.Base(gitDir) {
			return path.Dir(name), nil
		}
	}
	return "", nil
}

// assignChanges gives each file in which a side differs to the innermost work tree that has it.
func assignChanges(s, mine *side, repositories []*repository) error {
	var gitDirs []string
	owners := map[string]*checkout{}
	for _, r := range repositories {
		gitDirs = append(gitDirs, r.gitDir)
		for _, c := range r.checkouts[s] {
			owners[c.workTree] = c
		}
	}
	// A side that has removed a .git may still have changed the files beside it.
	for _, r := range repositories {
		for _, c := range r.checkouts[mine] {
			if owners[c.workTree] == nil {
				owners[c.workTree] = &checkout{side: s, workTree: c.workTree}
				r.strays[c] = append(r.strays[c], owners[c.workTree])
			}
		}
	}
	for _, name := range s.paths {
		entry := s.Entries[name]
		if !entry.Differs || isInAny(gitDirs, name) || slices.Contains(strings.Split(name, "/"), dotGit) {
			continue
		}
		dir := path.Dir(name)
		for owners[dir] == nil && dir != "." {
			dir = path.Dir(dir)
		}
		if owner := owners[dir]; owner != nil && name != dir {
			rest, _ := within(dir, name)
			owner.changed = append(owner.changed, rest)
		} else if entry.isBlob() {
			return fmt.Errorf("%q has changed %q, which is in no work tree", s.Node, name)
		}
	}
	return nil
}
