package filecmd

import (
	"fmt"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"ficus/api"
	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/text"
	"ficus/cmd/ficus/internal/when"
)

type revisionJSON struct {
	versionJSON
	Path       string     `json:"path"`
	PathBase64 string     `json:"path_base64,omitempty"`
	Ended      *eventJSON `json:"ended"`
}

func revisionToJSON(r *control.Revision) revisionJSON {
	out := revisionJSON{versionJSON: versionToJSON(r.GetVersion()), Path: string(r.GetPath()), PathBase64: output.Base64IfNeeded(r.GetPath())}
	if r.GetEnded() != nil {
		out.Ended = new(eventToJSON(r.GetEnded()))
	}
	return out
}

func History() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "history", ArgsUsage: "PATH", Usage: "list a file's versions, or what was replaced and removed in a folder",
		Description: "Each node keeps the history of what it has shown.", Flags: []cli.Flag{cmdline.JSONFlag()},
	}, "ficus history notes.txt", 1, 1, cmdline.OnTarget(func(c *cli.Context, client *control.Client, at *control.Target) error {
		history, err := control.Merged(client.History(c.Context, at))
		switch {
		case err != nil:
			return err
		case c.Bool("json"):
			return output.PrintJSON(output.Map(history.GetRevisions(), revisionToJSON))
		}
		out := output.NewTable()
		for _, r := range history.GetRevisions() {
			fmt.Fprintln(out, versionLine(r.GetVersion())+describeEnd(r, string(at.GetPath())))
		}
		return out.Flush()
	}))
}

// describeEnd says how a version was replaced or removed. It adds the path if that differs from the one asked for.
func describeEnd(r *control.Revision, asked string) string {
	e := r.GetEnded()
	switch {
	case e == nil && r.GetVersion().GetShown():
		return ""
	case e == nil:
		return "\tin conflict"
	}
	verb := map[api.EventKind]string{api.Removed: "removed", api.Renamed: "moved away"}[api.EventKind(e.GetKind())]
	if verb == "" {
		verb = "replaced"
	}
	text := fmt.Sprintf("\t%s %s by %s", verb, output.Time(e.GetTime()), output.Escape(e.GetNode()))
	if !strings.HasSuffix(asked, "/"+string(r.GetPath())) {
		text += "\t" + output.Escape(r.GetPath())
	}
	return text
}

func Restore() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "restore", ArgsUsage: "PATH", Usage: "bring back a file or folder from history",
		Description: "With no flag, a file gets its previous version, and a folder or a removed file gets back\n" +
			"what the latest run of removals took. Files made since stay, and what is replaced goes to history.\n" +
			"It names what it cannot bring back as it was, and then fails.",
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "version", Usage: "bring back version `ID`"},
			&cli.StringFlag{Name: "at", Usage: "bring back the names, bytes, modes and times of `TIME`, such as \"2h ago\" or \"yesterday 14:30\""},
			&cli.BoolFlag{Name: "exact", Usage: "with --at, also move what was made since to history"},
		},
	}, `ficus restore ~/Ficus/notes --at "2h ago"`, 1, 1, runRestore)
}

func runRestore(c *cli.Context) error {
	request, asOf := &control.RestoreRequest{Version: c.String("version"), Exact: c.Bool("exact")}, ""
	switch {
	case c.IsSet("at") && c.IsSet("version"):
		return cmdline.Usagef("give --at or --version, not both")
	case c.IsSet("at"):
		at, err := when.Past(c.String("at"), time.Now())
		if err != nil {
			return cmdline.UsageError{Err: err}
		}
		request.At = new(int64(api.TimeOf(at)))
		asOf = " as of " + output.Time(request.GetAt())
	case request.GetExact():
		return cmdline.Usagef("--exact needs a time; give --at too")
	}
	return cmdline.WithTarget(c, 0, func(client *control.Client, at *control.Target) error {
		request.Target = at
		began := time.Now()
		done, err := output.WithProgress("restoring", control.Each(client.Restore(c.Context, request)))
		for _, path := range done.Restored {
			fmt.Printf("Restored %s%s\n", output.Escape(path), asOf)
		}
		total := done.Copied.GetObjects()
		changed := total > 0 || request.GetExact() && len(done.Newer) > 0
		if total > control.ListedRestores {
			fmt.Printf("and more: %s in all\n", text.Count(total, "item"))
		} else if err == nil && !changed {
			fmt.Printf("Nothing to restore: %s has all that it had%s\n", output.Escape(at.GetPath()), asOf)
		}
		if printNewer(done.Newer, request.GetExact()); changed && request.At != nil {
			fmt.Printf("To undo this: ficus restore %s --exact --at %s\n", output.ShellQuote(at.GetPath()), began.Format(time.RFC3339Nano))
		}
		return err
	})
}

func printNewer(paths [][]byte, exact bool) {
	fate := "kept"
	if exact {
		fate = "moved to history"
	}
	for _, path := range paths[:min(len(paths), control.ListedRestores)] {
		fmt.Printf("Made since, and %s: %s\n", fate, output.Escape(path))
	}
	if len(paths) > control.ListedRestores {
		fmt.Printf("and more: %s in all\n", text.Count(len(paths), "item"))
	}
	if len(paths) > 0 && !exact {
		fmt.Println("--exact moves what was made since to history.")
	}
}
