package commands

import (
	"fmt"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/when"
)

type revisionJSON struct {
	versionItem
	Path       string     `json:"path"`
	PathBase64 string     `json:"path_base64,omitempty"`
	Ended      *eventJSON `json:"ended"`
}

func revisionToJSON(r *control.Revision) revisionJSON {
	out := revisionJSON{versionItem: versionToJSON(r.GetVersion()), Path: string(r.GetPath()), PathBase64: base64IfNeeded(r.GetPath())}
	if r.GetEnded() != nil {
		out.Ended = new(eventToJSON(r.GetEnded()))
	}
	return out
}

func historyCommand() *cli.Command {
	return command(&cli.Command{
		Name: "history", ArgsUsage: "PATH", Usage: "list a file's versions, or what was replaced and removed in a folder",
		Description: "Each node keeps the history of what it has shown.", Flags: []cli.Flag{jsonFlag()},
	}, "ficus history notes.txt", 1, 1, func(c *cli.Context) error {
		return withTarget(c, 0, func(client *control.Client, at *control.Target) error {
			var all []*control.Revision
			err := control.Each(client.History(c.Context, at))(func(batch *control.Revisions) error {
				all = append(all, batch.GetRevisions()...)
				return nil
			})
			switch {
			case err != nil:
				return err
			case c.Bool("json"):
				return printJSON(mapped(all, revisionToJSON))
			}
			out := newTable()
			for _, r := range all {
				fmt.Fprintln(out, versionLine(r.GetVersion())+ending(r, string(at.GetPath())))
			}
			return out.Flush()
		})
	})
}

// ending says what became of a version, and where if that was not at the path asked for.
func ending(r *control.Revision, asked string) string {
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
	text := fmt.Sprintf("\t%s %s by %s", verb, moment(e.GetTime()), tame(e.GetNode()))
	if !strings.HasSuffix(asked, "/"+string(r.GetPath())) {
		text += "\t" + tame(r.GetPath())
	}
	return text
}

func restoreCommand() *cli.Command {
	return command(&cli.Command{
		Name: "restore", ArgsUsage: "PATH", Usage: "bring back a file or folder from history",
		Description: "With no flag, a file gets its previous version, and a folder or a removed file gets back\n" +
			"what the latest run of removals took. Files made since stay, and what is replaced goes to history.",
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "version", Usage: "bring back version `ID`"},
			&cli.StringFlag{Name: "at", Usage: "bring back what was there at `TIME`, such as \"2h ago\" or \"yesterday 14:30\""},
		},
	}, `ficus restore ~/Ficus/notes --at "2h ago"`, 1, 1, runRestore)
}

func runRestore(c *cli.Context) error {
	request, asOf := &control.RestoreRequest{Version: c.String("version")}, ""
	if c.IsSet("at") && c.IsSet("version") {
		return usagef("give --at or --version, not both")
	} else if c.IsSet("at") {
		at, err := when.Past(c.String("at"), time.Now())
		if err != nil {
			return usageError{err}
		}
		request.At = new(int64(api.TimeOf(at)))
		asOf = " as of " + moment(request.GetAt())
	}
	return withTarget(c, 0, func(client *control.Client, at *control.Target) error {
		request.Target = at
		done, err := watch("restoring", control.Each(client.Restore(c.Context, request)))
		for _, path := range done.restored {
			fmt.Printf("Restored %s%s\n", tame(path), asOf)
		}
		if total := done.copied.GetObjects(); total > control.ListedRestores {
			fmt.Printf("and more: %s in all\n", counted(total, "item"))
		} else if err == nil && total == 0 {
			fmt.Printf("Nothing to restore: %s has all that it had%s\n", tame(at.GetPath()), asOf)
		}
		return err
	})
}
