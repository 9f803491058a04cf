package commands

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/urfave/cli/v2"
	"gopkg.in/natefinch/lumberjack.v2"

	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon"
	"ficus/physical"
)

func daemonCommand() *cli.Command {
	return command(&cli.Command{
		Name: "daemon", Usage: "run the node in the foreground",
		Description: "Other commands start it in the background when they need it. SIGTERM and SIGHUP stop it cleanly.",
		Flags:       []cli.Flag{boolFlag("verbose", "log every detail"), metricsFlag(), &cli.BoolFlag{Name: readyFlag, Hidden: true}},
	}, "ficus daemon --listen 127.0.0.1:7654", 0, 0, runDaemon)
}

func metricsFlag() cli.Flag {
	return &cli.StringFlag{Name: "metrics", EnvVars: []string{"FICUS_METRICS"}, Usage: "serve Prometheus metrics at `HOST:PORT`", DefaultText: "off"}
}

// The log of a daemon in the background is rotated.
const logMegabytes, oldLogs = 5, 3

func runDaemon(c *cli.Context) error {
	// A terminal that closes may send this twice, and nohup asks for it to be ignored.
	if !signal.Ignored(syscall.SIGHUP) {
		ctx, stop := signal.NotifyContext(c.Context, syscall.SIGHUP)
		defer stop()
		c.Context = ctx
	}
	config, err := configOf(c)
	if err != nil {
		return err
	}
	options := &slog.HandlerOptions{}
	if c.Bool("verbose") {
		options.Level = slog.LevelDebug
	}
	var log io.Writer = os.Stderr
	if c.Bool(readyFlag) {
		log = &lumberjack.Logger{Filename: filepath.Join(config.Home, logFile), MaxSize: logMegabytes, MaxBackups: oldLogs}
	}
	config.Logger = slog.New(slog.NewTextHandler(log, options))
	profileOnSignal(config.Home, config.Logger)
	var parent *os.File
	if c.Bool(readyFlag) {
		syscall.CloseOnExec(3)
		parent = os.NewFile(3, "parent")
	}
	tellParent := func(text string) {
		if parent != nil {
			fmt.Fprint(parent, text)
			_ = parent.Close() // the command that started us may have gone
			parent = nil
		}
	}
	// A working directory inside a mount would prevent unmounting it.
	if err := os.Chdir("/"); err != nil {
		return err
	}
	err = daemon.Run(c.Context, config, func() {
		config.Logger.Info("ready", "node", config.Name, "listen", config.Listen, "version", version())
		tellParent(reportReady)
		if err := notifySystemd(); err != nil {
			config.Logger.Warn("cannot tell systemd that the daemon is ready", "error", err)
		}
	})
	if errors.Is(err, daemon.ErrRunning) && parent != nil {
		tellParent(reportBusy)
		return nil
	} else if err != nil {
		tellParent(err.Error())
	}
	return err
}

func stopCommand() *cli.Command {
	return command(&cli.Command{
		Name: "stop", Usage: "unmount all volumes and stop the daemon",
		Description: "It returns once everything is on the disk. If no daemon runs, it does nothing.",
	}, "ficus stop", 0, 0, stopDaemon)
}

func stopDaemon(c *cli.Context) error {
	config, err := configOf(c)
	if err != nil {
		return err
	}
	return withRunningDaemon(c, func(client *control.Client) error {
		// The daemon may end the connection before it has answered.
		_, _ = client.Stop(c.Context, &control.Empty{})
		for physical.InUse(config.Home) && c.Err() == nil {
			time.Sleep(2 * time.Millisecond)
		}
		return c.Err()
	}, func(daemon.Config) error { return nil })
}

func offlineCommand() *cli.Command {
	return command(&cli.Command{Name: "offline", Usage: "stop all traffic with peers, until `ficus online`"}, "ficus offline", 0, 0, setOnline(false))
}

func onlineCommand() *cli.Command {
	return command(&cli.Command{Name: "online", Usage: "resume traffic with peers"}, "ficus online", 0, 0, setOnline(true))
}

func setOnline(online bool) cli.ActionFunc {
	return func(c *cli.Context) error {
		return withDaemon(c, func(client *control.Client) error {
			_, err := client.SetOnline(c.Context, &control.OnlineRequest{Online: online})
			return err
		})
	}
}
