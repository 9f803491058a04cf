package nodecmd

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"time"

	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/ui"
)

func UI() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "ui", Usage: "show replicas, transfers, conflicts and history in a browser",
		Description: "It prints a secret address on this machine, and serves the page until it is interrupted.",
		Flags: []cli.Flag{
			&cli.UintFlag{Name: "port", Usage: "serve on `PORT` of 127.0.0.1", DefaultText: "any that is free"},
			cmdline.BoolFlag("no-open", "do not open a browser"),
		},
	}, "ficus ui", 0, 0, runUI)
}

func runUI(c *cli.Context) error {
	config, err := cmdline.Config(c)
	if err != nil {
		return err
	} else if c.Uint("port") > 65535 {
		return cmdline.Usagef("--port takes a number up to 65535")
	}
	if err := cmdline.WithDaemon(c, func(*control.Client) error { return nil }); err != nil {
		return err
	}
	listener, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", c.Uint("port")))
	if err != nil {
		return fmt.Errorf("%w; give another --port, or none", err)
	}
	page := ui.New(listener.Addr().String(), func() (*control.Client, error) {
		client, err := control.Dial(config.Home)
		if errors.Is(err, control.ErrNotRunning) {
			err = fmt.Errorf("%w; `ficus sync` starts it", err)
		}
		return client, err
	})
	fmt.Println(page.URL())
	if !c.Bool("no-open") && os.Getenv("DISPLAY")+os.Getenv("WAYLAND_DISPLAY") != "" {
		go func() { _ = exec.Command("xdg-open", page.OnceURL()).Run() }() // the address is printed
	}
	server := &http.Server{Handler: page, ReadHeaderTimeout: 10 * time.Second}
	context.AfterFunc(c.Context, func() { _ = server.Close() })
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
