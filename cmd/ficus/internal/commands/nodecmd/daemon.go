// Package nodecmd has the commands that run, configure and check the node itself.
package nodecmd

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"runtime/pprof"
	"syscall"

	"github.com/urfave/cli/v2"
	"gopkg.in/natefinch/lumberjack.v2"

	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon"
)

func Daemon() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "daemon", Usage: "run the node in the foreground",
		Description: "Other commands start it in the background when they need it. SIGTERM and SIGHUP stop it cleanly.",
		Flags:       []cli.Flag{cmdline.BoolFlag("verbose", "log every detail"), metricsFlag(), &cli.BoolFlag{Name: cmdline.ReadyFlag, Hidden: true}},
	}, "ficus daemon --listen 127.0.0.1:7654", 0, 0, runDaemon)
}

func metricsFlag() cli.Flag {
	return &cli.StringFlag{Name: "metrics", EnvVars: []string{"FICUS_METRICS"}, Usage: "serve Prometheus metrics at `HOST:PORT`", DefaultText: "off"}
}

// The log of a daemon in the background is rotated.
const logFile, logMegabytes, oldLogs = "daemon.log", 5, 3

func runDaemon(c *cli.Context) error {
	// A closing terminal may send SIGHUP twice, so it stays caught. Under nohup it stays ignored.
	if !signal.Ignored(syscall.SIGHUP) {
		ctx, stop := signal.NotifyContext(c.Context, syscall.SIGHUP)
		defer stop()
		c.Context = ctx
	}
	config, err := cmdline.Config(c)
	if err != nil {
		return err
	}
	options := &slog.HandlerOptions{}
	if c.Bool("verbose") {
		options.Level = slog.LevelDebug
	}
	var log io.Writer = os.Stderr
	if c.Bool(cmdline.ReadyFlag) {
		log = &lumberjack.Logger{Filename: filepath.Join(config.Home, logFile), MaxSize: logMegabytes, MaxBackups: oldLogs}
	}
	config.Logger = slog.New(slog.NewTextHandler(log, options))
	profileOnSignal(config.Home, config.Logger)
	var parent *os.File
	if c.Bool(cmdline.ReadyFlag) {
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
		config.Logger.Info("ready", "node", config.Name, "listen", config.Listen, "version", cmdline.Version())
		tellParent(cmdline.ReportReady)
		if err := notifySystemd(); err != nil {
			config.Logger.Warn("cannot tell systemd that the daemon is ready", "error", err)
		}
	})
	if errors.Is(err, daemon.ErrRunning) && parent != nil {
		tellParent(cmdline.ReportBusy)
		return nil
	} else if err != nil {
		tellParent(err.Error())
	}
	return err
}

func Stop() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "stop", Usage: "unmount all volumes and stop the daemon",
		Description: "It returns once everything is on the disk. If no daemon runs, it does nothing.",
	}, "ficus stop", 0, 0, cmdline.StopDaemon)
}

func Offline() *cli.Command {
	return cmdline.Command(&cli.Command{Name: "offline", Usage: "stop all traffic with peers, until `ficus online`"}, "ficus offline", 0, 0, setOnline(false))
}

func Online() *cli.Command {
	return cmdline.Command(&cli.Command{Name: "online", Usage: "resume traffic with peers"}, "ficus online", 0, 0, setOnline(true))
}

func setOnline(online bool) cli.ActionFunc {
	return func(c *cli.Context) error {
		return cmdline.WithDaemon(c, func(client *control.Client) error {
			_, err := client.SetOnline(c.Context, &control.OnlineRequest{Online: online})
			return err
		})
	}
}

// profileOnSignal lets SIGUSR1 begin a processor profile, and the next one end it
// and add a heap profile. Both are written to the daemon's home.
func profileOnSignal(home string, log *slog.Logger) {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGUSR1)
	write := func(name string, fill func(*os.File) error) error {
		file, err := os.Create(filepath.Join(home, name))
		if err != nil {
			return err
		}
		return errors.Join(fill(file), file.Close())
	}
	go func() {
		for range signals {
			err := write("cpu.prof", func(file *os.File) error {
				if err := pprof.StartCPUProfile(file); err != nil {
					return err
				}
				<-signals
				pprof.StopCPUProfile()
				return nil
			})
			err = errors.Join(err, write("heap.prof", func(file *os.File) error { return pprof.WriteHeapProfile(file) }))
			log.Info("wrote cpu.prof and heap.prof", "dir", home, "error", err)
		}
	}()
}
