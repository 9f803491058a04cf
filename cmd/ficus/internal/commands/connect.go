package commands

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon"
)

const (
	logFile = "daemon.log"
	// crashFile receives a background daemon's stderr, which stays empty unless it crashes.
	crashFile = "crash.log"
	// readyFlag makes a daemon report on descriptor 3 whether it started.
	readyFlag   = "report-start"
	reportReady = "ready"
	reportBusy  = "busy"
	// busyWait is how long to wait for a process that has locked the home but does not answer.
	busyWait = time.Minute
)

func nodeFlags() []cli.Flag {
	const category = "node:"
	return []cli.Flag{
		&cli.StringFlag{Name: "home", EnvVars: []string{"FICUS_HOME"}, Usage: "keep all state in `DIR`", DefaultText: "$XDG_DATA_HOME/ficus", Category: category},
		&cli.StringFlag{Name: "name", EnvVars: []string{"FICUS_NAME"}, Usage: "call this node `NAME`", DefaultText: "the host name", Category: category},
		&cli.StringFlag{Name: "listen", EnvVars: []string{"FICUS_LISTEN"}, Usage: "listen for peers at `HOST:PORT`", DefaultText: ":7654", Category: category},
	}
}

func configOf(c *cli.Context) (config daemon.Config, err error) {
	config = daemon.Config{Home: c.String("home"), Name: c.String("name"), Listen: c.String("listen"), Metrics: c.String("metrics"), Release: version()}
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
	config.Home, err = realPath(config.Home)
	return config, err
}

// withDaemon connects to the daemon, starting it if necessary, and runs work.
func withDaemon(c *cli.Context, work func(*control.Client) error) error {
	config, err := configOf(c)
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

// withRunningDaemon runs work if a daemon is running, and stopped if not.
func withRunningDaemon(c *cli.Context, work func(*control.Client) error, stopped func(daemon.Config) error) error {
	config, err := configOf(c)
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
	if err := checkRelease(client); err != nil {
		warn("warning: " + err.Error())
	}
	return control.Explain(work(client))
}

func checkRelease(client *control.Client) error {
	if client.Release == version() || client.Release == "" {
		return nil
	}
	return fmt.Errorf("this is ficus %s, but the running daemon is %s; run `ficus stop` and then `ficus sync`, or `systemctl --user restart ficus`", version(), client.Release)
}

// withTarget is withDaemon for a command whose argument i is a path in a volume.
func withTarget(c *cli.Context, i int, work func(*control.Client, *control.Target) error) error {
	return withDaemon(c, func(client *control.Client) error {
		// Symlinks inside a mount can be resolved only once the daemon runs.
		at, err := target(c, i)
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
	child := exec.Command(self, "daemon", "--"+readyFlag, "--home", config.Home, "--name", config.Name, "--listen", config.Listen)
	child.Dir, child.Stdout, child.Stderr, child.ExtraFiles = "/", log, log, []*os.File{writer}
	child.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := errors.Join(child.Start(), log.Close(), writer.Close()); err != nil {
		return false, errors.Join(err, reader.Close())
	}
	report, err := io.ReadAll(reader)
	if err := errors.Join(err, reader.Close()); err != nil || string(report) == reportReady {
		return false, err
	}
	ended := child.Wait()
	switch text := strings.TrimSpace(string(report)); text {
	case reportBusy:
		return true, nil
	case "":
		return false, fmt.Errorf("the daemon ended as it started (%w); see %q", ended, logPath)
	default:
		return false, errors.New(text)
	}
}
