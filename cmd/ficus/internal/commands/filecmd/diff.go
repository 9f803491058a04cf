package filecmd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/aymanbagabas/go-udiff"
	"github.com/urfave/cli/v2"

	"ficus/api"
	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/text"
	"ficus/reconcile/resolve"
)

func Diff() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "diff", ArgsUsage: "PATH", Usage: "show a conflict's versions against their base and each other",
		Description: "A folder means every conflict below it. For a unit, such as a git repository, it lists the\n" +
			"files that differ; give one of those to see how.",
	}, "ficus diff notes.txt", 0, 1, func(c *cli.Context) error {
		return cmdline.WithDaemon(c, func(client *control.Client) error {
			conflicts, err := conflictsInArguments(c, client)
			for i := 0; err == nil && i < len(conflicts); i++ {
				if conflicts[i].GetEncloses() {
					err = printPartDiff(c, client, conflicts[i])
				} else {
					err = printDiff(c.Context, os.Stdout, client, conflicts[i], true)
				}
			}
			return err
		})
	})
}

func readVersion(ctx context.Context, client *control.Client, conflict *control.Conflict, request *control.CatRequest) ([]byte, error) {
	request.Target = targetOf(conflict)
	return readAll(ctx, client, request)
}

// readAll returns what Cat sends.
func readAll(ctx context.Context, client *control.Client, request *control.CatRequest) (text []byte, err error) {
	err = control.Each(client.Cat(ctx, request))(func(piece *control.Data) error {
		text = append(text, piece.GetData()...)
		return nil
	})
	return text, control.Explain(err)
}

func hasBytes(v *control.Version) bool {
	return !v.GetDeleted() && (v.GetType() == "file" || v.GetType() == "symlink")
}

// diffInput is a version to compare.
type diffInput struct {
	label string
	text  []byte
}

func diffLabel(v *control.Version) string {
	return fmt.Sprintf("%s\t%s %s", output.Escape(v.GetNode()), output.Time(v.GetMtime()), v.GetId())
}

// printDiff shows each version against the base. It shows them against the one shown
// here if asked to, or if there is no base.
func printDiff(ctx context.Context, out io.Writer, client *control.Client, conflict *control.Conflict, eachOther bool) error {
	if isUnit(conflict) {
		return printUnitDiff(ctx, out, client, conflict, "")
	}
	fmt.Fprintf(out, "%s (%s)\n", output.Escape(fullPath(conflict)), conflict.GetKind())
	var versions []diffInput
	for _, v := range conflict.GetVersions() {
		label := diffLabel(v)
		switch {
		case v.GetDeleted():
			fmt.Fprintf(out, "%s removed it at %s\n", output.Escape(v.GetNode()), output.Time(v.GetMtime()))
		case !hasBytes(v) || v.GetSize() > resolve.MaxSize:
			fmt.Fprintf(out, "%s has a %s of %s, which is not compared\n", output.Escape(v.GetNode()), v.GetType(), output.Size(v.GetSize()))
		default:
			text, err := readVersion(ctx, client, conflict, &control.CatRequest{Version: v.GetId()})
			if err != nil {
				return err
			}
			if v.GetShown() {
				versions = slices.Insert(versions, 0, diffInput{label + " (shown here)", text})
			} else {
				versions = append(versions, diffInput{label, text})
			}
		}
	}
	base, err := readVersion(ctx, client, conflict, &control.CatRequest{Base: true})
	switch {
	case err == nil:
		for _, side := range versions {
			printUnified(out, diffInput{"base", base}, side)
		}
	case !errors.Is(err, api.ErrConflict):
		return err
	case len(versions) == 1:
		printUnified(out, diffInput{label: "nothing"}, versions[0])
	case len(versions) > 1:
		fmt.Fprintf(out, "No base to compare with: %s\n", output.Escape(err.Error()))
	}
	for i := 1; i < len(versions) && (eachOther || err != nil); i++ {
		printUnified(out, versions[0], versions[i])
	}
	return nil
}

// printUnified escapes and colours a diff for a terminal, and leaves it exact for a pipe.
func printUnified(out io.Writer, from, to diffInput) {
	old, oldIsText := text.Readable(from.text)
	now, nowIsText := text.Readable(to.text)
	if !oldIsText || !nowIsText {
		fmt.Fprintf(out, "--- %s\n+++ %s\nBinary content of %s and %s\n", from.label, to.label, output.Size(int64(len(from.text))), output.Size(int64(len(to.text))))
		return
	}
	diff := udiff.Unified(from.label, to.label, old, now)
	if !output.IsTerminal(os.Stdout) {
		fmt.Fprint(out, diff)
		return
	}
	for line := range strings.Lines(diff) {
		colour := map[byte]string{'+': "\x1b[32m", '-': "\x1b[31m", '@': "\x1b[36m"}[line[0]]
		line = strings.Join(output.Map(strings.Split(strings.TrimSuffix(line, "\n"), "\t"), output.Escape[string]), "\t")
		if colour != "" && os.Getenv("NO_COLOR") == "" {
			line = colour + line + "\x1b[0m"
		}
		fmt.Fprintln(out, line)
	}
}
