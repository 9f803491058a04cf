// Package commands parses the ficus command line, runs a command, and picks the exit status.
//
// The commands are in filecmd, policycmd, volumecmd and nodecmd, which build on cmdline and
// output. To add one, list it in allCommands. docs/commands.md is the manual.
package commands

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"slices"
	"strings"
	"syscall"

	"github.com/urfave/cli/v2"

	"ficus/api"
	"ficus/api/transport"
	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/filecmd"
	"ficus/cmd/ficus/internal/commands/nodecmd"
	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/commands/policycmd"
	"ficus/cmd/ficus/internal/commands/volumecmd"
	"ficus/cmd/ficus/internal/control"
	"ficus/physical"
)

// The exit statuses.
const (
	exitDone = iota
	exitFailed
	exitUsage
	exitUnreachable
	exitConflict
)

func allCommands() []*cli.Command {
	return []*cli.Command{
		volumecmd.Init(), volumecmd.Invite(), volumecmd.Join(), volumecmd.Mount(), volumecmd.Unmount(),
		volumecmd.Status(), volumecmd.Sync(), nodecmd.Offline(), nodecmd.Online(), filecmd.Log(),
		filecmd.Conflicts(), filecmd.Diff(), filecmd.Cat(), filecmd.Resolve(), filecmd.Resolver(), filecmd.History(), filecmd.Restore(),
		volumecmd.Peers(), volumecmd.Retire(), volumecmd.Leave(), volumecmd.GC(), nodecmd.Fsck(),
		policycmd.Pin(), policycmd.Unpin(), policycmd.Evict(), policycmd.Where(), policycmd.Policy(), policycmd.Strict(),
		volumecmd.Import(), volumecmd.Export(), volumecmd.Graft(),
		nodecmd.Node(), nodecmd.UI(), nodecmd.Doctor(), nodecmd.Service(), nodecmd.Daemon(), nodecmd.Stop(), completionCommand(), versionCommand(),
	}
}

func newApp() *cli.App {
	return &cli.App{
		Name: "ficus", Usage: "a peer-to-peer replicated filesystem", Commands: allCommands(), Flags: cmdline.NodeFlags(),
		HideVersion: true, DisableSliceFlagSeparator: true,
		Description:    "Start with `ficus init DIR`. To add a machine, give it the token from `ficus invite DIR`,\nand run `ficus join TOKEN DIR` there.",
		ExitErrHandler: func(*cli.Context, error) {},
		OnUsageError:   func(_ *cli.Context, err error, _ bool) error { return cmdline.Usagef("%w; see `ficus --help`", err) },
		Action: func(c *cli.Context) error {
			if c.NArg() > 0 {
				return cmdline.Usagef("there is no command %q; `ficus --help` lists them", c.Args().First())
			}
			c.App.Writer = os.Stderr
			return errors.Join(cli.ShowAppHelp(c), cmdline.Usagef("give a command"))
		},
	}
}

// Main runs a command line, and returns its exit status.
func Main(args []string) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal kills
	app := newApp()
	args, err := reorderArgs(app, args)
	if err == nil {
		err = control.Explain(app.RunContext(ctx, args))
	}
	if err == nil {
		return exitDone
	}
	if errors.Is(err, context.Canceled) {
		err = errors.New("interrupted")
	}
	output.Warn(err.Error())
	_, wrongUsage := errors.AsType[cmdline.UsageError](err)
	_, unknownTopic := errors.AsType[cli.ExitCoder](err)
	_, programFailed := errors.AsType[*exec.ExitError](err) // which has an exit code too
	switch {
	case wrongUsage || unknownTopic && !programFailed:
		return exitUsage
	case errors.Is(err, api.ErrConflict):
		return exitConflict
	case errors.Is(err, api.ErrUnreachable):
		return exitUnreachable
	}
	return exitFailed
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
				return nil, cmdline.Usagef("%s needs a value", word)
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

type releaseJSON struct {
	Version  string `json:"version"`
	Format   int    `json:"format"`
	Protocol string `json:"protocol"`
	Go       string `json:"go"`
}

func versionCommand() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "version", Usage: "print the release, and the versions of its store and protocol", Flags: []cli.Flag{cmdline.JSONFlag()},
	}, "ficus version", 0, 0, func(c *cli.Context) error {
		v := releaseJSON{Version: cmdline.Version(), Format: physical.Format, Protocol: transport.Version, Go: runtime.Version()}
		if c.Bool("json") {
			return output.PrintJSON(v)
		}
		_, err := fmt.Printf("ficus %s (store format %d, protocol %s, %s)\n", v.Version, v.Format, v.Protocol, v.Go)
		return err
	})
}
