package cmdline

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"strings"
	"syscall"
	"time"

	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon"
	"ficus/physical"
)

const (

	// crashFile receives a background daemon's stderr, which stays empty unless it crashes.
	crashFile = "crash.log"
	// ReadyFlag makes a daemon report on descriptor 3 whether it started.
	ReadyFlag   = "report-start"
	ReportReady = "ready"
	ReportBusy  = "busy"
	// busyWait is how long to wait for a process that has locked the home but does not answer.
	busyWait = time.Minute
)

func NodeFlags() []cli.Flag {
	const category = "node:"
	return []cli.Flag{
		&cli.StringFlag{Name: "home", EnvVars: []string{"FICUS_HOME"}, Usage: "keep all state in `DIR`", DefaultText: "$XDG_DATA_HOME/ficus", Category: category},
		&cli.StringFlag{Name: "name", EnvVars: []string{"FICUS_NAME"}, Usage: "call this node `NAME`", DefaultText: "the host name", Category: category},
		&cli.StringFlag{Name: "listen", EnvVars: []string{"FICUS_LISTEN"}, Usage: "listen for peers at `HOST:PORT`", DefaultText: ":7654", Category: category},
	}
}

func Config(c *cli.Context) (config daemon.Config, err error) {
	config = daemon.Config{Home: c.String("home"), Name: c.String("name"), Listen: c.String("listen"), Metrics: c.String("metrics"), Release: Version()}
	if config.Listen == "" {
		config.Listen = ":7654"
	}
	if config.Name == "" {
		if config.Name, err = os.Hostname(); err != nil {
			return config, fmt.Errorf("%w; set FICUS_NAME", err)
		}
	}
	if config.Home == "" {
		data := os.Getenv("XDG_DATA_HOME")
		if !filepath.IsAbs(data) {
			user, err := os.UserHomeDir()
			if err != nil {
				return config, fmt.Errorf("%w; set FICUS_HOME", err)
			}
			data = filepath.Join(user, ".local", "share")
		}
		config.Home = filepath.Join(data, "ficus")
	}
	config.Home, err = RealPath(config.Home)
	return config, err
}

// WithDaemon connects to the daemon, starting it if necessary, and runs work.
func WithDaemon(c *cli.Context, work func(*control.Client) error) error {
	config, err := Config(c)
	if err != nil {
		return err
	}
	client, err := control.Dial(config.Home)
	for deadline := time.Now().Add(busyWait); errors.Is(err, control.ErrNotRunning); client, err = control.Dial(config.Home) {
		// A daemon that is just starting or stopping holds the home's lock, but has no socket.
		busy, err := startDaemon(config)
		switch {
		case err != nil:
			return err
		case time.Now().After(deadline) || c.Err() != nil:
			return fmt.Errorf("another ficus process has %q but does not answer; wait for it, or end it", config.Home)
		case busy:
			time.Sleep(100 * time.Millisecond)
		}
	}
	if err != nil {
		return err
	}
	return runAndClose(client, work)
}

// WithRunningDaemon runs work if a daemon is running, and stopped if not.
func WithRunningDaemon(c *cli.Context, work func(*control.Client) error, stopped func(daemon.Config) error) error {
	config, err := Config(c)
	if err != nil {
		return err
	}
	client, err := control.Dial(config.Home)
	if errors.Is(err, control.ErrNotRunning) {
		return stopped(config)
	} else if err != nil {
		return err
	}
	return runAndClose(client, work)
}

func runAndClose(client *control.Client, work func(*control.Client) error) error {
	defer func() { _ = client.Close() }() // every reply has been read
	if err := CheckRelease(client); err != nil {
		output.Warn("warning: " + err.Error())
	}
	return control.Explain(work(client))
}

func CheckRelease(client *control.Client) error {
	if client.Release == Version() || client.Release == "" {
		return nil
	}
	return fmt.Errorf("this is ficus %s, but the running daemon is %s; run `ficus stop` and then `ficus sync`, or `systemctl --user restart ficus`", Version(), client.Release)
}

// WithTarget is WithDaemon for a command whose argument i is a path in a volume.
func WithTarget(c *cli.Context, i int, work func(*control.Client, *control.Target) error) error {
	return WithDaemon(c, func(client *control.Client) error {
		// Symlinks inside a mount can be resolved only once the daemon runs.
		at, err := Target(c, i)
		if err != nil {
			return err
		}
		return work(client, at)
	})
}

// startDaemon starts a daemon in the background, and waits until it is ready.
func startDaemon(config daemon.Config) (busy bool, err error) {
	if err := daemon.Check(config); err != nil {
		return false, err
	}
	self, err := os.Executable()
	if err != nil {
		return false, err
	}
	if err := os.MkdirAll(config.Home, 0o700); err != nil {
		return false, err
	}
	logPath := filepath.Join(config.Home, crashFile)
	log, err := os.OpenFile(logPath, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return false, err
	}
	reader, writer, err := os.Pipe()
	if err != nil {
		return false, errors.Join(err, log.Close())
	}
	child := exec.Command(self, "daemon", "--"+ReadyFlag, "--home", config.Home, "--name", config.Name, "--listen", config.Listen)
	child.Dir, child.Stdout, child.Stderr, child.ExtraFiles = "/", log, log, []*os.File{writer}
	child.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := errors.Join(child.Start(), log.Close(), writer.Close()); err != nil {
		return false, errors.Join(err, reader.Close())
	}
	report, err := io.ReadAll(reader)
	if err := errors.Join(err, reader.Close()); err != nil || string(report) == ReportReady {
		return false, err
	}
	ended := child.Wait()
	switch text := strings.TrimSpace(string(report)); text {
	case ReportBusy:
		return true, nil
	case "":
		return false, fmt.Errorf("the daemon ended as it started (%w); see %q", ended, logPath)
	default:
		return false, errors.New(text)
	}
}

// TargetAction is a command's work on one path in a volume.
type TargetAction func(*cli.Context, *control.Client, *control.Target) error

// OnTarget runs work for the first argument, or else for the working directory.
func OnTarget(work TargetAction) cli.ActionFunc {
	return func(c *cli.Context) error {
		return WithTarget(c, 0, func(client *control.Client, at *control.Target) error { return work(c, client, at) })
	}
}

// EachTarget runs work for every argument, and continues after a failure.
func EachTarget(work TargetAction) cli.ActionFunc {
	return func(c *cli.Context) error {
		return WithDaemon(c, func(client *control.Client) (failed error) {
			for i := 0; i < c.NArg() && c.Err() == nil; i++ {
				at, err := Target(c, i)
				if err == nil {
					err = control.Explain(work(c, client, at))
				}
				failed = errors.Join(failed, err)
			}
			return failed
		})
	}
}

func StopDaemon(c *cli.Context) error {
	config, err := Config(c)
	if err != nil {
		return err
	}
	return WithRunningDaemon(c, func(client *control.Client) error {
		// The daemon may end the connection before it has answered.
		_, _ = client.Stop(c.Context, &control.Empty{})
		for physical.InUse(config.Home) && c.Err() == nil {
			time.Sleep(2 * time.Millisecond)
		}
		return c.Err()
	}, func(daemon.Config) error { return nil })
}

// release is set by the Makefile, at link time.
var release string

func Version() string {
	if info, ok := debug.ReadBuildInfo(); release == "" && ok && info.Main.Version != "(devel)" && info.Main.Version != "" {
		return info.Main.Version
	} else if release == "" {
		return "development"
	}
	return release
}
