package commands

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/control"
)

// unlimited stands for any number of arguments.
const unlimited = 1 << 30

// command adds the node flags, an example and a check of the number of arguments.
func command(c *cli.Command, example string, least, most int, run cli.ActionFunc) *cli.Command {
	c.Flags = append(c.Flags, nodeFlags()...)
	c.Description = strings.TrimSpace(c.Description + "\n\nExample: " + example)
	c.HideHelpCommand = true
	c.OnUsageError = onUsageError
	c.Action = func(ctx *cli.Context) error {
		if n := ctx.NArg(); n < least || n > most || slices.Contains(ctx.Args().Slice(), "") {
			return usagef("usage: %s; see `%s --help`", strings.TrimSpace(ctx.Command.HelpName+" "+c.ArgsUsage), ctx.Command.HelpName)
		}
		return run(ctx)
	}
	return c
}

// group returns a command that only has subcommands.
func group(name, usage string, commands ...*cli.Command) *cli.Command {
	_, example, _ := strings.Cut(commands[0].Description, "Example: ")
	return &cli.Command{
		Name: name, Usage: usage, Description: "Example: " + example, Subcommands: commands, Flags: nodeFlags(), HideHelpCommand: true, OnUsageError: onUsageError,
		Action: func(c *cli.Context) error {
			names := mapSlice(commands, func(c *cli.Command) string { return c.Name })
			return usagef("usage: %s %s; see `%[1]s --help`", c.Command.HelpName, strings.Join(names, "|"))
		},
	}
}

func onUsageError(c *cli.Context, err error, _ bool) error {
	return usagef("%w; see `%s --help`", err, c.Command.HelpName)
}

func jsonFlag() cli.Flag { return boolFlag("json", "print JSON") }

func boolFlag(name, usage string) cli.Flag {
	return &cli.BoolFlag{Name: name, Usage: usage, DisableDefaultText: true}
}

// reorderArgs puts a command line in the one order that urfave/cli parses: commands,
// then flags, then arguments.
func reorderArgs(app *cli.App, args []string) ([]string, error) {
	if len(args) == 2 && args[1] == "--version" {
		return []string{args[0], "version"}, nil
	}
	path, commands, known := args[:1:1], app.Commands, app.Flags
	var flags, arguments []string
	for rest := args[1:]; len(rest) > 0; rest = rest[1:] {
		word := rest[0]
		next := slices.IndexFunc(commands, func(c *cli.Command) bool { return c.HasName(word) })
		switch {
		case word == "--":
			arguments, rest = append(arguments, rest[1:]...), rest[:1]
		case len(word) > 1 && word[0] == '-' && takesValue(known, word):
			if len(rest) < 2 {
				return nil, usagef("%s needs a value", word)
			}
			flags, rest = append(flags, word, rest[1]), rest[1:]
		case len(word) > 1 && word[0] == '-':
			flags = append(flags, word)
		case next >= 0 && len(arguments) == 0:
			path, commands, known = append(path, word), commands[next].Subcommands, commands[next].Flags
		default:
			arguments = append(arguments, word)
		}
	}
	switch {
	case len(path) == 1 && len(arguments) > 0:
		return slices.Concat(path, arguments), nil // help, or no command of ours
	case len(arguments) == 0 || slices.Contains(flags, "--help") || slices.Contains(flags, "-h"):
		return slices.Concat(path, flags), nil
	}
	return slices.Concat(path, flags, []string{"--"}, arguments), nil
}

func takesValue(flags []cli.Flag, word string) bool {
	return slices.ContainsFunc(flags, func(flag cli.Flag) bool {
		valued, ok := flag.(cli.DocGenerationFlag)
		return ok && valued.TakesValue() && slices.Contains(flag.Names(), strings.TrimLeft(word, "-"))
	})
}

// realPath makes a path absolute, and resolves the symlinks in as much of it as
// exists. A final symlink to a file is kept, because the user may mean the link itself.
func realPath(path string) (string, error) {
	if !filepath.IsAbs(path) {
		here, err := os.Getwd()
		if err != nil {
			return "", fmt.Errorf("cannot tell where %q is: %w; cd to the folder again", path, err)
		}
		path = here + "/" + path
	}
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		if resolved, err := filepath.EvalSymlinks(path); err == nil {
			return resolved, nil
		}
	}
	dir, name := filepath.Split(strings.TrimRight(path, "/"))
	if dir == "" {
		return "/", nil
	}
	dir, err := realPath(dir)
	return filepath.Join(dir, name), err
}

// target returns the path in argument i, or the working directory if there is none.
func target(c *cli.Context, i int) (*control.Target, error) {
	if c.NArg() <= i {
		here, _ := realPath(".") // an empty path means all volumes
		return &control.Target{Path: []byte(here), Implied: true}, nil
	}
	path, err := realPath(c.Args().Get(i))
	return &control.Target{Path: []byte(path)}, err
}

// sourceFolder checks a folder that is to be read.
func sourceFolder(path string) (string, error) {
	if info, err := os.Stat(path); err != nil {
		return "", err
	} else if !info.IsDir() {
		return "", fmt.Errorf("%q is not a folder", path)
	}
	return realPath(path)
}
