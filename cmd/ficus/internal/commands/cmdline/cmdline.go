// Package cmdline has what every command is built from: flags, path arguments, and a
// connection to the daemon.
package cmdline

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/when"
)

// Unlimited stands for any number of arguments.
const Unlimited = 1 << 30

// Command adds the node flags, an example and a check of the number of arguments.
func Command(c *cli.Command, example string, least, most int, run cli.ActionFunc) *cli.Command {
	c.Flags = append(c.Flags, NodeFlags()...)
	c.Description = strings.TrimSpace(c.Description + "\n\nExample: " + example)
	c.HideHelpCommand = true
	c.OnUsageError = onUsageError
	c.Action = func(ctx *cli.Context) error {
		if n := ctx.NArg(); n < least || n > most || slices.Contains(ctx.Args().Slice(), "") {
			return Usagef("usage: %s; see `%s --help`", strings.TrimSpace(ctx.Command.HelpName+" "+c.ArgsUsage), ctx.Command.HelpName)
		}
		return run(ctx)
	}
	return c
}

// Group returns a command that only has subcommands.
func Group(name, usage string, commands ...*cli.Command) *cli.Command {
	_, example, _ := strings.Cut(commands[0].Description, "Example: ")
	return &cli.Command{
		Name: name, Usage: usage, Description: "Example: " + example, Subcommands: commands, Flags: NodeFlags(), HideHelpCommand: true, OnUsageError: onUsageError,
		Action: func(c *cli.Context) error {
			names := output.Map(commands, func(c *cli.Command) string { return c.Name })
			return Usagef("usage: %s %s; see `%[1]s --help`", c.Command.HelpName, strings.Join(names, "|"))
		},
	}
}

func onUsageError(c *cli.Context, err error, _ bool) error {
	return Usagef("%w; see `%s --help`", err, c.Command.HelpName)
}

func JSONFlag() cli.Flag { return BoolFlag("json", "print JSON") }

func BoolFlag(name, usage string) cli.Flag {
	return &cli.BoolFlag{Name: name, Usage: usage, DisableDefaultText: true}
}

// RealPath makes a path absolute, and resolves the symlinks in as much of it as
// exists. A final symlink to a file is kept, because the user may mean the link itself.
func RealPath(path string) (string, error) {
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
	dir, err := RealPath(dir)
	return filepath.Join(dir, name), err
}

// Target returns the path in argument i, or the working directory if there is none.
func Target(c *cli.Context, i int) (*control.Target, error) {
	if c.NArg() <= i {
		here, _ := RealPath(".") // an empty path means all volumes
		return &control.Target{Path: []byte(here), Implied: true}, nil
	}
	path, err := RealPath(c.Args().Get(i))
	return &control.Target{Path: []byte(path)}, err
}

// SourceFolder checks a folder that is to be read.
func SourceFolder(path string) (string, error) {
	if info, err := os.Stat(path); err != nil {
		return "", err
	} else if !info.IsDir() {
		return "", fmt.Errorf("%q is not a folder", path)
	}
	return RealPath(path)
}

// UsageError is a mistake in the command line itself.
type UsageError struct{ Err error }

func (e UsageError) Error() string { return e.Err.Error() }

func Usagef(format string, args ...any) error { return UsageError{fmt.Errorf(format, args...)} }

// SizeFlag reads a flag such as 20GiB, which is nil if it is not set.
func SizeFlag(c *cli.Context, name string) (*int64, error) {
	if !c.IsSet(name) {
		return nil, nil
	}
	bytes, err := humanize.ParseBytes(strings.TrimSuffix(strings.TrimSpace(c.String(name)), "/s"))
	if err != nil || bytes > math.MaxInt64 {
		return nil, Usagef("--%s takes a size such as 500MB or 20GiB, not %q", name, c.String(name))
	}
	return new(int64(bytes)), nil
}

// DurationFlag reads a flag such as 30d, which is nil if it is not set.
func DurationFlag(c *cli.Context, name string) (*int64, error) {
	if !c.IsSet(name) {
		return nil, nil
	}
	d, err := when.Duration(c.String(name))
	if err != nil {
		return nil, Usagef("--%s: %w", name, err)
	}
	return new(int64(d)), nil
}
