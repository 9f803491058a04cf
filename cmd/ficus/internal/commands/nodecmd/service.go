package nodecmd

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
)

const unitName = "ficus.service"

// The unit has no sandbox: that would hide its mounts, and fusermount3 is setuid.
const unitTemplate = `[Unit]
Description=Ficus, a peer-to-peer replicated filesystem
Documentation=man:ficus(1)

[Service]
Type=notify
ExecStart=%s
Restart=on-failure
RestartSec=5
KillMode=mixed

[Install]
WantedBy=default.target
`

func Service() *cli.Command {
	return cmdline.Group("service", "keep the daemon running, with systemd",
		cmdline.Command(&cli.Command{
			Name: "install", Usage: "start the daemon now and at every login",
			Description: "The unit keeps the home, name, address and metrics that are given now.", Flags: []cli.Flag{metricsFlag()},
		}, "ficus service install", 0, 0, installService),
		cmdline.Command(&cli.Command{Name: "remove", Usage: "stop the daemon, and no longer start it at login"}, "ficus service remove", 0, 0, removeService),
		cmdline.Command(&cli.Command{
			Name: "print", ArgsUsage: "[PROGRAM]", Usage: "print the unit, for this program or another", Flags: []cli.Flag{metricsFlag()},
		}, "ficus service print /usr/bin/ficus", 0, 1, func(c *cli.Context) error {
			text, err := unit(c)
			fmt.Print(text)
			return err
		}))
}

var unitEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`, "\r", `\r`, "%", "%%")

func unit(c *cli.Context) (string, error) {
	config, err := cmdline.Config(c)
	program := c.Args().First()
	if program == "" && err == nil {
		program, err = os.Executable()
	}
	if err != nil {
		return "", err
	}
	words := []string{`"` + unitEscapes.Replace(program) + `"`, "daemon"}
	for _, flag := range [][2]string{{"home", config.Home}, {"name", config.Name}, {"listen", config.Listen}, {"metrics", config.Metrics}} {
		// systemd may not have this shell's XDG_DATA_HOME.
		if c.String(flag[0]) != "" || flag[0] == "home" && c.NArg() == 0 {
			words = append(words, "--"+flag[0], `"`+strings.ReplaceAll(unitEscapes.Replace(flag[1]), "$", "$$")+`"`)
		}
	}
	return fmt.Sprintf(unitTemplate, strings.Join(words, " ")), nil
}

func unitPath() (string, error) {
	config, err := os.UserConfigDir()
	return filepath.Join(config, "systemd", "user", unitName), err
}

func systemctl(c *cli.Context, args ...string) error {
	printed, err := exec.CommandContext(c.Context, "systemctl", append([]string{"--user"}, args...)...).CombinedOutput()
	if err != nil {
		return fmt.Errorf("`systemctl --user %s` failed (%w): %s", strings.Join(args, " "), err, strings.TrimSpace(string(printed)))
	}
	return nil
}

func installService(c *cli.Context) error {
	text, textErr := unit(c)
	path, err := unitPath()
	if err = errors.Join(textErr, err); err == nil {
		err = errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(text), 0o644))
	}
	if err != nil {
		return err
	}
	// A daemon that runs is stopped only once systemd is known to answer.
	for _, step := range []func() error{
		func() error { return systemctl(c, "daemon-reload") }, func() error { return systemctl(c, "enable", unitName) },
		func() error { return cmdline.StopDaemon(c) }, func() error { return systemctl(c, "restart", unitName) },
	} {
		if err := step(); err != nil {
			return fmt.Errorf("wrote %q, but %w; run this again where you are logged in, or have your system run `ficus daemon`", path, err)
		}
	}
	_, err = fmt.Printf("Installed %s, and started it.\nTo keep it running while you are logged out, run: loginctl enable-linger\n", output.Escape(path))
	return err
}

func removeService(c *cli.Context) error {
	path, err := unitPath()
	if err == nil {
		_, err = os.Stat(path)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("there is no %q to remove", path)
	}
	return errors.Join(err, systemctl(c, "disable", "--now", unitName), os.Remove(path))
}

// notifySystemd says that the daemon is ready, if systemd started it.
func notifySystemd() error {
	address := os.Getenv("NOTIFY_SOCKET")
	if address == "" {
		return nil
	}
	conn, err := net.Dial("unixgram", address)
	if err != nil {
		return err
	}
	_, err = conn.Write([]byte("READY=1"))
	return errors.Join(err, conn.Close())
}
