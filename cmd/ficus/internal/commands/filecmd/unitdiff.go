package filecmd

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/control"
	"ficus/reconcile/resolve"
)

// listSide compares a side of a unit with what is shown here.
func listSide(ctx context.Context, client *control.Client, conflict *control.Conflict, side string, all bool) (*control.SideListing, error) {
	listing, err := control.Merged(client.ListSide(ctx, &control.ListSideRequest{Target: targetOf(conflict), Side: side, All: all}))
	return listing, control.Explain(err)
}

// printPartDiff is for a unit of which the argument names a part.
func printPartDiff(c *cli.Context, client *control.Client, conflict *control.Conflict) error {
	part, err := cmdline.Target(c, 0)
	if err != nil {
		return err
	}
	return printUnitDiff(c.Context, os.Stdout, client, conflict, string(part.GetPath()))
}

// printUnitDiff lists how each other side differs from what is shown here, at or below a part if
// one is given. If that is a file, it also compares the lines.
func printUnitDiff(ctx context.Context, out io.Writer, client *control.Client, conflict *control.Conflict, part string) error {
	fmt.Fprintf(out, "%s (%s)\n", output.Escape(fullPath(conflict)), conflict.GetKind())
	for _, v := range conflict.GetVersions() {
		if v.GetDeleted() {
			fmt.Fprintf(out, "%s removed it at %s\n", output.Escape(v.GetNode()), output.Time(v.GetMtime()))
		}
		if v.GetShown() || v.GetDeleted() {
			continue
		}
		listing, err := listSide(ctx, client, conflict, v.GetId(), false)
		if err != nil {
			return err
		}
		lines, file := changeLines(listing, fullPath(conflict), part)
		fmt.Fprintf(out, "The side of %s (%s), against what is shown here:\n%s", output.Escape(v.GetNode()), v.GetId(), strings.Join(lines, ""))
		if file != nil {
			if err := printEntryDiff(ctx, out, client, part, v, file); err != nil {
				return err
			}
		}
	}
	return nil
}

// changeLines describes the entries at or below a part, and returns the part's own.
func changeLines(listing *control.SideListing, folder, part string) (lines []string, own *control.SideEntry) {
	var gitLines []string // they come last, as they are many and say the least
	for _, entry := range listing.GetEntries() {
		path := filepath.Join(string(listing.GetRoot()), string(entry.GetPath()))
		if path == part {
			own = entry
		} else if !strings.HasPrefix(path, part+"/") {
			continue
		}
		name, _ := filepath.Rel(folder, path) // both are absolute
		if entry.GetType() == "folder" {
			name += "/"
		}
		line := fmt.Sprintf("  %-7s  %s\n", strings.ToLower(entry.GetChange().String()), output.Escape(name))
		if slices.Contains(strings.Split(name, "/"), ".git") {
			gitLines = append(gitLines, line)
		} else {
			lines = append(lines, line)
		}
	}
	if lines = append(lines, gitLines...); len(lines) == 0 {
		lines = []string{"  no difference\n"}
	}
	return lines, own
}

// printEntryDiff compares the lines of one file of a unit.
func printEntryDiff(ctx context.Context, out io.Writer, client *control.Client, path string, side *control.Version, entry *control.SideEntry) (err error) {
	canCompare := func(isFile bool, size int64) bool { return isFile && size <= resolve.MaxSize }
	if !canCompare(entry.GetType() == "file" || entry.GetType() == "symlink", entry.GetContent().GetSize()) {
		return nil
	}
	at, mine, theirs := &control.Target{Path: []byte(path)}, diffInput{label: "shown here"}, diffInput{label: diffLabel(side)}
	if info, statErr := os.Lstat(path); statErr == nil {
		if !canCompare(info.Mode().IsRegular() || info.Mode()&os.ModeSymlink != 0, info.Size()) {
			return nil
		}
		mine.text, err = readAll(ctx, client, &control.CatRequest{Target: at})
	}
	if err == nil && entry.GetChange() != control.SideEntry_REMOVED {
		theirs.text, err = readAll(ctx, client, &control.CatRequest{Target: at, Version: side.GetId()})
	}
	if err == nil && !slices.Equal(mine.text, theirs.text) {
		printUnified(out, mine, theirs)
	}
	return err
}
