package filecmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"ficus/api"
	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/gitmerge"
)

// mergeRepository adds the other sides' work to the side of a git repository that is shown, and
// only then keeps that side.
func mergeRepository(ctx context.Context, client *control.Client, conflict *control.Conflict) error {
	request, err := resolveRequest(conflict, "mine", "")
	if err != nil {
		return err
	}
	mine, root, err := readSide(ctx, client, conflict, nil)
	if err != nil {
		return err
	}
	var others []gitmerge.Side
	var standing []*control.Version
	for _, v := range conflict.GetVersions() {
		if v.GetShown() {
			mine.Node = string(v.GetNode())
			continue
		}
		other, _, err := readSide(ctx, client, conflict, v)
		if err != nil {
			return err
		}
		if others = append(others, other); other.HasFiles() {
			standing = append(standing, v)
		}
	}
	top, err := filepath.Rel(root, fullPath(conflict))
	switch {
	case err != nil:
	case !gitmerge.IsRepository(top, append(others, mine)):
		return fmt.Errorf("%w: %q is no git repository, and so cannot be merged; use --mine, --theirs or --both", api.ErrConflict, fullPath(conflict))
	case mine.HasFiles():
		err = gitmerge.Merge(ctx, root, top, mine, others, newNotePrinter(fullPath(conflict)))
	case len(standing) > 1:
		return fmt.Errorf("%w: %q was removed here, and %d other sides have it; run this on %q", api.ErrConflict, fullPath(conflict), len(standing), standing[0].GetNode())
	default:
		request.Version = standing[0].GetId()
		fmt.Printf("The repository was removed here, and comes back as %s has it.\n", output.Escape(standing[0].GetNode()))
	}
	if err != nil {
		return fmt.Errorf("%w: cannot merge %q, and so every side stays: %w", api.ErrConflict, fullPath(conflict), err)
	}
	switch err := control.Explain(sendResolution(ctx, client, request, nil)); {
	case errors.Is(err, api.ErrNotFound):
		return nil // the merge has made the sides equal, which ends a conflict
	case errors.Is(err, api.ErrConflict):
		return fmt.Errorf("%w: more work arrived in %q during the merge; run it again", api.ErrConflict, fullPath(conflict))
	default:
		return err
	}
}

// readSide lists a side, or with nil the one that is shown. It also returns the folder where its paths begin.
func readSide(ctx context.Context, client *control.Client, conflict *control.Conflict, v *control.Version) (gitmerge.Side, string, error) {
	listing, err := listSide(ctx, client, conflict, v.GetId(), true)
	side := gitmerge.Side{Node: "here", Entries: map[string]gitmerge.Entry{}}
	if v != nil {
		side.Node = string(v.GetNode())
	}
	kinds := map[string]api.Kind{"file": api.KindFile, "folder": api.KindDir, "symlink": api.KindSymlink}
	for _, listed := range listing.GetEntries() {
		entry := gitmerge.Entry{Differs: listed.GetChange() != control.SideEntry_SAME, Mode: fs.FileMode(listed.GetMode()).Perm(), Link: string(listed.GetLink())}
		if listed.GetChange() != control.SideEntry_REMOVED {
			entry.Kind = kinds[listed.GetType()]
		}
		entry.CopyTo = func(to io.Writer) error {
			request := &control.ReadSideRequest{Target: targetOf(conflict), Content: listed.GetContent()}
			return control.Explain(control.Each(client.ReadSide(ctx, request))(func(piece *control.Data) error {
				_, err := to.Write(piece.GetData())
				return err
			}))
		}
		side.Entries[output.Path(listed.GetPath())] = entry
	}
	return side, string(listing.GetRoot()), err
}

// newNotePrinter prints the notes of a merge, with a heading before those of each submodule.
func newNotePrinter(repository string) func(gitmerge.Note) {
	return func(n gitmerge.Note) {
		if n.Repository != repository {
			repository = n.Repository
			fmt.Printf("In %s:\n", output.Escape(repository))
		}
		fmt.Println(describeNote(n))
	}
}

func describeNote(n gitmerge.Note) string {
	node, ref, as := output.Escape(n.Node), output.Escape(shortRef(n.Ref)), output.Escape(shortRef(n.As))
	kind, argument := "ref", output.ShellQuote(shortRef(n.As))
	if strings.HasPrefix(n.Ref, "refs/heads/") {
		kind = "branch"
	} else if strings.HasPrefix(n.Ref, "refs/tags/") {
		kind = "tag"
	}
	switch n.Event {
	case gitmerge.Copied:
		return fmt.Sprintf("Copied the repository, which only %s had.", node)
	case gitmerge.Kept:
		return fmt.Sprintf("Kept the repository, which %s does not have.", node)
	case gitmerge.Added:
		return fmt.Sprintf("Added the %s %s, which %s has.", kind, ref, node)
	case gitmerge.FastForwarded:
		return fmt.Sprintf("Fast-forwarded %s to where %s has it.", ref, node)
	case gitmerge.Diverged:
		return fmt.Sprintf("%s has diverged from that of %s. On %[1]s, run:\n    git merge %[3]s", ref, node, argument)
	case gitmerge.Behind:
		return fmt.Sprintf("%s is behind that of %s, and its work tree could not follow. On %[1]s, run:\n    git merge %[3]s", ref, node, argument)
	case gitmerge.Renamed:
		return fmt.Sprintf("The %s %s of %s clashes with one here, and is now %s.", kind, ref, node, as)
	case gitmerge.Detached:
		return fmt.Sprintf("The detached HEAD of %s is now the branch %s.", node, as)
	case gitmerge.Stashed:
		return fmt.Sprintf("Added a stash of %s: %s", node, output.Escape(n.Ref))
	case gitmerge.Uncommitted:
		return fmt.Sprintf("%s had uncommitted work on %s. To get it, run:\n    git stash apply %s", node, cmp.Or(ref, "no branch"), argument)
	case gitmerge.Saved:
		return fmt.Sprintf("The uncommitted work here stays where it is, and %s has a copy.", as)
	case gitmerge.Abandoned:
		return fmt.Sprintf("Commits that only the reflogs of %s had are the parents of %s.", node, as)
	case gitmerge.Configured:
		return fmt.Sprintf("The config of %s differs, and was not taken; `ficus history` has it.", node)
	}
	return ""
}

// shortRef keeps the prefix of a name that a command would take for a flag.
func shortRef(name string) string {
	prefixes := []string{"refs/heads/", "refs/tags/", "refs/"}
	if i := slices.IndexFunc(prefixes, func(p string) bool { return strings.HasPrefix(name, p) && !strings.HasPrefix(name, p+"-") }); i >= 0 {
		return name[len(prefixes[i]):]
	}
	return name
}
