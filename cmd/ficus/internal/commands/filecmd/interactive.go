package filecmd

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/term"

	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/text"
)

const (
	// shortDiff is how many lines of a diff are shown before the prompt.
	shortDiff = 40

	keyInterrupt = 3
	keyEndOfFile = 4
)

var errQuit = errors.New("quit")

// resolveInteractively asks about each conflict in turn.
func resolveInteractively(ctx context.Context, client *control.Client, conflicts []*control.Conflict) error {
	left := len(conflicts)
	for i, conflict := range conflicts {
		fmt.Printf("\n[%d/%d] ", i+1, len(conflicts))
		resolved, err := prompt(ctx, client, conflict)
		if errors.Is(err, errQuit) {
			break
		} else if err != nil {
			return err
		}
		if resolved {
			left--
		}
	}
	return unresolvedError(left, len(conflicts))
}

func prompt(ctx context.Context, client *control.Client, conflict *control.Conflict) (resolved bool, err error) {
	diff, err := showConflict(ctx, client, conflict)
	if err != nil {
		return false, err
	}
	versions := conflict.GetVersions()
	others := "mer[g]e, [e]dit, [d]elete"
	if isUnit(conflict) {
		others = "merge with [g]it"
	}
	for {
		fmt.Printf("Keep [m]ine, [t]heirs, [1-%d] or [b]oth; %s, [v]iew all, [s]kip, [q]uit: ", min(len(versions), 9), others)
		key, err := readKey()
		if err != nil {
			return false, err
		}
		strategy, id := map[byte]string{'m': "mine", 't': "theirs", 'b': "both", 'g': "merge", 'd': "delete"}[key], ""
		if n := int(key) - '1'; n >= 0 && n < min(len(versions), 9) {
			strategy, id = "take", versions[n].GetId()
		}
		switch {
		case key == 'q' || key == keyInterrupt || key == keyEndOfFile:
			return false, errQuit
		case key == 's':
			return false, nil
		case key == 'v':
			fmt.Print(diff)
			continue
		case isUnit(conflict) && (key == 'e' || key == 'd'):
			continue
		case isUnit(conflict) && key == 'g':
			err = mergeRepository(ctx, client, conflict)
		case key == 'e':
			err = resolveWithTool(ctx, client, conflict, cmp.Or(os.Getenv("VISUAL"), os.Getenv("EDITOR"), "vi")+" {result}")
		case strategy == "":
			continue
		default:
			var request *control.ResolveRequest
			if request, err = resolveRequest(conflict, strategy, id); err == nil {
				err = sendResolution(ctx, client, request, nil)
			}
		}
		if err == nil {
			fmt.Printf("Resolved %s\n", output.Escape(fullPath(conflict)))
			return true, nil
		}
		output.Warn(control.Explain(err).Error())
		// It may have a new version by now, or have been resolved elsewhere.
		list, err := control.Merged(client.Conflicts(ctx, targetOf(conflict)))
		i := slices.IndexFunc(list.GetConflicts(), func(c *control.Conflict) bool { return fullPath(c) == fullPath(conflict) })
		if err != nil || i < 0 {
			return true, nil //nolint:nilerr // a path that is gone is in no conflict
		}
		if now := list.GetConflicts()[i]; !slices.EqualFunc(now.GetVersions(), versions, func(a, b *control.Version) bool { return a.GetId() == b.GetId() }) {
			return prompt(ctx, client, now)
		}
	}
}

// showConflict shows the start of a conflict's diff and then its versions. It returns all
// of the diff.
func showConflict(ctx context.Context, client *control.Client, conflict *control.Conflict) (string, error) {
	var diff bytes.Buffer
	if err := printDiff(ctx, &diff, client, conflict, false); err != nil {
		fmt.Fprintf(&diff, "No diff: %s\n", output.Escape(err.Error()))
	}
	diffLines := strings.SplitAfter(diff.String(), "\n")
	if fmt.Print(strings.Join(diffLines[:min(len(diffLines), shortDiff)], "")); len(diffLines) > shortDiff+1 {
		fmt.Printf("... and %s\n", text.Count(len(diffLines)-1-shortDiff, "more line"))
	}
	fmt.Println()
	out := output.NewTable()
	for i, v := range conflict.GetVersions() {
		fmt.Fprintf(out, "  %d\t%s\n", i+1, versionLine(v))
	}
	return diff.String(), out.Flush()
}

// readKey waits for one key. An arrow key or a paste is many bytes, and counts as none.
func readKey() (byte, error) {
	state, err := term.MakeRaw(int(os.Stdin.Fd()))
	if err != nil {
		return 0, err
	}
	var pressed [64]byte
	n, err := os.Stdin.Read(pressed[:])
	if err := errors.Join(err, term.Restore(int(os.Stdin.Fd()), state)); err != nil {
		return 0, err
	}
	if n = len(bytes.TrimRight(pressed[:n], "\r\n")); n != 1 {
		fmt.Println()
		return 0, nil
	}
	fmt.Println(output.Escape(pressed[:1]))
	return pressed[0], nil
}
