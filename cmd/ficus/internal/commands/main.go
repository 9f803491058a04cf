// Package commands is the ficus command line. docs/commands.md is its manual.
package commands

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"syscall"

	"github.com/urfave/cli/v2"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
)

// The exit statuses.
const (
	exitDone = iota
	exitFailed
	exitUsage
	exitUnreachable
	exitConflict
)

// usageError is a mistake in the command line itself.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

func allCommands() []*cli.Command {
	return []*cli.Command{
		initCommand(), inviteCommand(), joinCommand(), mountCommand(), unmountCommand(),
		statusCommand(), syncCommand(), offlineCommand(), onlineCommand(), logCommand(),
		conflictsCommand(), diffCommand(), catCommand(), resolveCommand(), resolverCommand(), historyCommand(), restoreCommand(),
		peersCommand(), retireCommand(), leaveCommand(), gcCommand(), fsckCommand(),
		pinCommand(), unpinCommand(), evictCommand(), whereCommand(), policyCommand(), strictCommand(),
		importCommand(), exportCommand(), graftCommand(),
		nodeCommand(), uiCommand(), doctorCommand(), serviceCommand(), daemonCommand(), stopCommand(), completionCommand(), versionCommand(),
	}
}

func newApp() *cli.App {
	return &cli.App{
		Name: "ficus", Usage: "a peer-to-peer replicated filesystem", Commands: allCommands(), Flags: nodeFlags(),
		HideVersion: true, DisableSliceFlagSeparator: true,
		Description:    "Start with `ficus init DIR`. To add a machine, give it the token from `ficus invite DIR`,\nand run `ficus join TOKEN DIR` there.",
		ExitErrHandler: func(*cli.Context, error) {},
		OnUsageError:   func(_ *cli.Context, err error, _ bool) error { return usagef("%w; see `ficus --help`", err) },
		Action: func(c *cli.Context) error {
			if c.NArg() > 0 {
				return usagef("there is no command %q; `ficus --help` lists them", c.Args().First())
			}
			c.App.Writer = os.Stderr
			return errors.Join(cli.ShowAppHelp(c), usagef("give a command"))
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
	warn(err.Error())
	_, wrongUsage := errors.AsType[usageError](err)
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
