// Package volumecmd has the commands about whole volumes: their mounts, members, grafts and syncing.
package volumecmd

import (
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/logical"
	"ficus/volume"
)

func allowOtherFlag() cli.Flag {
	return cmdline.BoolFlag("allow-other", "let other users into the mount")
}

func Init() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "init", ArgsUsage: "DIR", Usage: "make a volume and mount it at DIR",
		Flags: []cli.Flag{&cli.StringFlag{Name: "from", Usage: "import the tree at `SRC`"}, allowOtherFlag()},
	}, "ficus init ~/Ficus --from ~/Documents", 1, 1, runInit)
}

func runInit(c *cli.Context) error {
	dir, err := mountPoint(c, c.Args().First())
	if errors.Is(err, volumes.ErrHasFiles) {
		return fmt.Errorf("%w; to make a volume of them, run: mv %s %s && ficus init %[2]s --from %[3]s", err, output.ShellQuote(dir), output.ShellQuote(dir+".orig"))
	} else if err != nil {
		return err
	}
	request := &control.InitRequest{Dir: []byte(dir), AllowOther: c.Bool("allow-other")}
	if c.IsSet("from") {
		from, err := cmdline.SourceFolder(c.String("from"))
		if err != nil {
			return err
		}
		request.From = []byte(from)
	}
	return cmdline.WithDaemon(c, func(client *control.Client) error {
		done, err := output.WithProgress("importing", control.Each(client.Init(c.Context, request)))
		if err == nil {
			fmt.Printf("Mounted a new volume at %s\n", output.Escape(dir))
			printCopied("Imported", done)
		}
		return err
	})
}

// mountPoint checks a folder before a daemon is started for it. A mount that is
// there already is left for the daemon to check.
func mountPoint(c *cli.Context, path string) (string, error) {
	dir, err := cmdline.RealPath(path)
	if err != nil || logical.IsMounted(dir) {
		return dir, err
	}
	if err := volumes.CheckMountPoint(dir); err != nil {
		return dir, err
	}
	return dir, logical.Check(c.Bool("allow-other"))
}

func Invite() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "invite", ArgsUsage: "DIR", Usage: "print a token that lets one node join a volume",
		Description: "The token is a secret until it is used. This node must be reachable when it is.",
		Flags: []cli.Flag{
			cmdline.BoolFlag("read-only", "the new member may not change anything"),
			&cli.DurationFlag{Name: "expires", Value: volume.DefaultLifetime, Usage: "the token expires after `DURATION`", DefaultText: "24h"},
			&cli.StringSliceFlag{Name: "address", Usage: "have the new node dial `HOST:PORT`", DefaultText: "this node's addresses"},
		},
	}, "ficus invite ~/Ficus", 0, 1, runInvite)
}

func runInvite(c *cli.Context) error {
	if c.Duration("expires") <= 0 {
		return cmdline.Usagef("--expires needs a time ahead, such as %s", time.Hour)
	}
	for _, address := range c.StringSlice("address") {
		if _, _, err := net.SplitHostPort(address); err != nil {
			return cmdline.Usagef("--address needs HOST:PORT: %w", err)
		}
	}
	return cmdline.WithTarget(c, 0, func(client *control.Client, at *control.Target) error {
		reply, err := client.Invite(c.Context, &control.InviteRequest{
			Target: at, ReadOnly: c.Bool("read-only"), Lifetime: int64(c.Duration("expires")), Addresses: c.StringSlice("address"),
		})
		if err == nil {
			_, err = fmt.Println(reply.GetToken())
		}
		return err
	})
}

func Join() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "join", ArgsUsage: "TOKEN DIR", Usage: "become a replica of a volume, and mount it at DIR",
		Description: "It returns after the first exchange. If DIR holds the volume already, this node\nrejoins as a new member and keeps its unsent work.",
		Flags: []cli.Flag{cmdline.BoolFlag("on-demand", "take every name, and content only as it is read or pinned"), allowOtherFlag(),
			cmdline.BoolFlag("force", "rejoin even if that ends a strict majority, or retires a copy of this home")},
	}, `ficus join "$TOKEN" ~/Ficus`, 2, 2, runJoin)
}

func runJoin(c *cli.Context) error {
	if _, err := volume.ParseToken(c.Args().First()); err != nil {
		return err
	}
	dir, err := mountPoint(c, c.Args().Get(1))
	if errors.Is(err, volumes.ErrHasFiles) {
		return fmt.Errorf("%w; join at an empty folder, then add them with: ficus import %s DIR", err, output.ShellQuote(dir))
	} else if err != nil {
		return err
	}
	return cmdline.WithDaemon(c, func(client *control.Client) error {
		request := &control.JoinRequest{Token: c.Args().First(), Dir: []byte(dir), AllowOther: c.Bool("allow-other"), OnDemand: c.Bool("on-demand"), Force: c.Bool("force")}
		done, err := output.WithProgress("joining", control.Each(client.Join(c.Context, request)))
		if err == nil {
			fmt.Printf("Joined, and mounted at %s\n", output.Escape(dir))
			printSynced(done.Synced, false)
		}
		return err
	})
}

func Mount() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "mount", ArgsUsage: "DIR", Usage: "mount a known volume",
		Description: "The mount returns whenever the daemon starts, until `ficus unmount`.",
		Flags:       []cli.Flag{allowOtherFlag(), &cli.StringFlag{Name: "volume", Usage: "move the volume whose id starts with `ID` to DIR"}},
	}, "ficus mount ~/Ficus", 1, 1, cmdline.OnTarget(func(c *cli.Context, client *control.Client, at *control.Target) error {
		_, err := client.Mount(c.Context, &control.MountRequest{Dir: at.GetPath(), AllowOther: c.Bool("allow-other"), Volume: c.String("volume")})
		return err
	}))
}

func Unmount() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "unmount", Aliases: []string{"umount"}, ArgsUsage: "DIR", Usage: "unmount a volume; it goes on reconciling",
	}, "ficus unmount ~/Ficus", 1, 1, cmdline.OnTarget(func(c *cli.Context, client *control.Client, at *control.Target) error {
		_, err := client.Unmount(c.Context, at)
		return err
	}))
}
