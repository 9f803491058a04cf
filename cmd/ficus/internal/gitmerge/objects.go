package gitmerge

import (
	"io"
	"path"
	"regexp"
	"slices"
	"strings"

	"ficus/api"
)

// storedByHash matches the files of a git folder whose names say what they hold: git's objects
// and packs, and the large files of git-lfs and git-annex.
var storedByHash = regexp.MustCompile(`^(objects/[0-9a-f]{2}/[0-9a-f]+|objects/pack/[^/.]+\.(pack|idx|promisor|mtimes)|(lfs|annex)/objects/.*)$`)

var objectID = regexp.MustCompile(`^([0-9a-f]{40}|[0-9a-f]{64})$`)

// own runs git on this side's main checkout.
func (r *repository) own() git { return r.checkouts[r.mine][0].git }

// copyObjects adds what the other sides store, which includes what this side has pruned.
func (r *repository) copyObjects() error {
	for _, s := range r.others {
		names, err := r.missingObjects(s)
		if err != nil {
			return r.errorf("%w", err)
		}
		// In reverse, a pack's index comes after its other files, and so git never finds half of one.
		for _, name := range slices.Backward(names) {
			if err := r.mine.copyIfMissing(s, name); err != nil {
				return err
			}
		}
	}
	for _, s := range r.others {
		if err := r.mergeShallow(s); err != nil {
			return err
		}
	}
	return nil
}

// missingObjects lists the files that only another side has, but for loose objects that are packed here.
func (r *repository) missingObjects(s *side) ([]string, error) {
	var names, loose []string
	idOf := func(name string) string { return path.Base(path.Dir(name)) + path.Base(name) }
	for _, name := range s.below(r.gitDir) {
		if rest, _ := within(r.gitDir, name); s.Entries[name].Differs && s.Entries[name].Kind == api.KindFile && storedByHash.MatchString(rest) {
			if names = append(names, name); objectID.MatchString(idOf(name)) {
				loose = append(loose, idOf(name))
			}
		}
	}
	out, err := r.own().reading(loose, "\n").run("cat-file", "--batch-check=%(objectname)")
	stored := map[string]bool{}
	for line := range strings.SplitSeq(out, "\n") {
		stored[line] = true // the line of one that is missing says so
	}
	return slices.DeleteFunc(names, func(name string) bool { return stored[idOf(name)] }), err
}

// mergeShallow ends history where another side's shallow fetch did, unless the parents are here.
func (r *repository) mergeShallow(s *side) error {
	name := r.path("shallow")
	theirs, err := s.read(name)
	if err != nil {
		return err
	}
	mine, err := r.mine.read(name)
	if err != nil {
		return err
	}
	ends := strings.Fields(mine)
	had := len(ends)
	for _, id := range strings.Fields(theirs) {
		if !objectID.MatchString(id) || slices.Contains(ends, id) {
			continue
		}
		if _, err := r.own().run("rev-list", "--quiet", id, "--"); isRefusal(err) {
			ends = append(ends, id)
		} else if err != nil {
			return err
		}
	}
	if len(ends) == had {
		return nil
	}
	return r.mine.write(name, 0o644, func(to io.Writer) error {
		_, err := io.WriteString(to, strings.Join(ends, "\n")+"\n")
		return err
	})
}

// checkComplete fails unless all that some objects lead to is here. It trusts those that are known.
func (r *repository) checkComplete(ids, known []string) error {
	args := []string{"rev-list", "--objects", "--quiet", "--stdin"}
	if r.isPartialClone() {
		args = append(args, "--missing=allow-any")
	}
	revisions := slices.Clone(ids)
	for _, id := range known {
		revisions = append(revisions, "^"+id)
	}
	if _, err := r.own().reading(revisions, "\n").run(args...); err != nil {
		return r.errorf("some objects are missing: %w", err)
	}
	return nil
}

// isPartialClone reports whether some objects are left on a server.
func (r *repository) isPartialClone() bool {
	return slices.ContainsFunc(r.sides(), func(s *side) bool {
		return slices.ContainsFunc(s.below(r.path("objects/pack")), func(name string) bool { return strings.HasSuffix(name, ".promisor") })
	})
}
