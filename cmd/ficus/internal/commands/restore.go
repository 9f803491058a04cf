package commands

import (
	"fmt"
	"time"

	"github.com/urfave/cli/v2"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/when"
)

func restoreCommand() *cli.Command {
	return command(&cli.Command{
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
		return usagef("give --at or --version, not both")
	case c.IsSet("at"):
		at, err := when.Past(c.String("at"), time.Now())
		if err != nil {
			return usageError{err}
		}
		request.At = new(int64(api.TimeOf(at)))
		asOf = " as of " + formatTime(request.GetAt())
	case request.GetExact():
		return usagef("--exact needs a time; give --at too")
	}
	return withTarget(c, 0, func(client *control.Client, at *control.Target) error {
		request.Target = at
		began := time.Now()
		done, err := withProgress("restoring", control.Each(client.Restore(c.Context, request)))
		for _, path := range done.restored {
			fmt.Printf("Restored %s%s\n", escape(path), asOf)
		}
		total := done.copied.GetObjects()
		changed := total > 0 || request.GetExact() && len(done.newer) > 0
		if total > control.ListedRestores {
			fmt.Printf("and more: %s in all\n", counted(total, "item"))
		} else if err == nil && !changed {
			fmt.Printf("Nothing to restore: %s has all that it had%s\n", escape(at.GetPath()), asOf)
		}
		if printNewer(done.newer, request.GetExact()); changed && request.At != nil {
			fmt.Printf("To undo this: ficus restore %s --exact --at %s\n", shellQuote(at.GetPath()), began.Format(time.RFC3339Nano))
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
		fmt.Printf("Made since, and %s: %s\n", fate, escape(path))
	}
	if len(paths) > control.ListedRestores {
		fmt.Printf("and more: %s in all\n", counted(len(paths), "item"))
	}
	if len(paths) > 0 && !exact {
		fmt.Println("--exact moves what was made since to history.")
	}
}
