// Package filecmd has the commands about a file's versions: its conflicts and its history.
package filecmd

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/urfave/cli/v2"

	"ficus/api"
	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/control"
)

type conflictJSON struct {
	Path       string        `json:"path"`
	PathBase64 string        `json:"path_base64,omitempty"`
	Mount      string        `json:"mount"`
	Kind       string        `json:"kind"`
	Versions   []versionJSON `json:"versions"`
}

type versionJSON struct {
	ID      string    `json:"id"`
	Node    string    `json:"node"`
	Size    int64     `json:"size"`
	Mtime   time.Time `json:"mtime"`
	Deleted bool      `json:"deleted"`
	Shown   bool      `json:"shown"`
	Type    string    `json:"type"`
}

func conflictToJSON(c *control.Conflict) conflictJSON {
	return conflictJSON{
		Path: output.Path(c.GetPath()), PathBase64: output.Base64IfNeeded(c.GetPath()), Mount: string(c.GetMount()), Kind: c.GetKind(),
		Versions: output.Map(c.GetVersions(), versionToJSON),
	}
}

func versionToJSON(v *control.Version) versionJSON {
	return versionJSON{
		ID: v.GetId(), Node: string(v.GetNode()), Size: v.GetSize(), Mtime: output.JSONTime(v.GetMtime()),
		Deleted: v.GetDeleted(), Shown: v.GetShown(), Type: v.GetType(),
	}
}

func fullPath(c *control.Conflict) string {
	return filepath.Join(string(c.GetMount()), string(c.GetPath()))
}

func targetOf(c *control.Conflict) *control.Target {
	return &control.Target{Path: []byte(fullPath(c))}
}

func isUnit(c *control.Conflict) bool { return api.ConflictKind(c.GetKind()) == api.UnitConflict }

func Conflicts() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "conflicts", ArgsUsage: "[DIR]", Usage: "list the conflicts that need a person", Flags: []cli.Flag{cmdline.JSONFlag()},
	}, "ficus conflicts ~/Ficus", 0, 1, cmdline.OnTarget(func(c *cli.Context, client *control.Client, at *control.Target) error {
		list, err := control.Merged(client.Conflicts(c.Context, at))
		switch {
		case err != nil:
			return err
		case c.Bool("json"):
			return output.PrintJSON(output.Map(list.GetConflicts(), conflictToJSON))
		}
		return printConflicts(list.GetConflicts())
	}))
}

func printConflicts(conflicts []*control.Conflict) error {
	out := output.NewTable()
	for _, conflict := range conflicts {
		fmt.Fprintf(out, "%s (%s)\n", output.Escape(fullPath(conflict)), conflict.GetKind())
		for _, v := range conflict.GetVersions() {
			fmt.Fprintln(out, "  "+versionLine(v))
		}
	}
	err := out.Flush()
	// Advice goes only to a terminal, so that scripts need not skip it.
	if len(conflicts) == 0 && output.IsTerminal(os.Stdout) {
		fmt.Println("No conflicts.")
	} else if output.IsTerminal(os.Stdout) {
		fmt.Println("\n`ficus diff PATH` shows one; `ficus resolve` walks through them all.")
	}
	return err
}

// versionLine has tabs between its columns.
func versionLine(v *control.Version) string {
	what, shown := output.Size(v.GetSize()), ""
	if v.GetDeleted() {
		what = "removed"
	} else if v.GetType() != "file" {
		what = v.GetType()
	}
	if v.GetShown() {
		shown = "\tshown here"
	}
	return fmt.Sprintf("%s\t%s\t%s\t%s%s", v.GetId(), output.Escape(v.GetNode()), output.Time(v.GetMtime()), what, shown)
}

func Cat() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "cat", ArgsUsage: "PATH", Usage: "print one version of a file, from a conflict or from history",
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "version", Usage: "print version `ID`", DefaultText: "the one shown"},
			&cli.StringFlag{Name: "from", Usage: "print the copy that `NODE` stores"},
			cmdline.BoolFlag("base", "print the common ancestor of a conflict's versions"),
		},
	}, "ficus cat notes.txt --version 8c1f0e52a7d3b946-12", 1, 1, func(c *cli.Context) error {
		if c.IsSet("from") && (c.Bool("base") || c.String("from") == "") {
			return cmdline.Usagef("--from takes a node's name, and does not go with --base")
		}
		return cmdline.WithTarget(c, 0, func(client *control.Client, at *control.Target) error {
			request := &control.CatRequest{Target: at, Version: c.String("version"), Base: c.Bool("base"), From: []byte(c.String("from"))}
			return control.Each(client.Cat(c.Context, request))(func(piece *control.Data) error {
				_, err := os.Stdout.Write(piece.GetData())
				return err
			})
		})
	})
}
