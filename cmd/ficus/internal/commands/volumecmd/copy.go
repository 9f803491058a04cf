package volumecmd

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon"
	"ficus/cmd/ficus/internal/daemon/handlers/mounts"
	"ficus/cmd/ficus/internal/text"
)

func printCopied(verb string, done *output.Progress) {
	if done.Copied != nil {
		fmt.Printf("%s %s, %s\n", verb, text.Count(done.Copied.GetObjects(), "item"), output.Size(done.Copied.GetBytes()))
	}
}

func Import() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "import", ArgsUsage: "SRC DIR", Usage: "copy what is in SRC into a volume's folder DIR, bypassing FUSE",
		Description: "It replaces nothing, so it is safe to repeat.",
	}, "ficus import ~/Pictures ~/Ficus/pictures", 2, 2, func(c *cli.Context) error {
		src, err := cmdline.SourceFolder(c.Args().First())
		if err != nil {
			return err
		}
		return cmdline.WithTarget(c, 1, func(client *control.Client, at *control.Target) error {
			done, err := output.WithProgress("importing", control.Each(client.Import(c.Context, &control.CopyRequest{Target: at, Outside: []byte(src)})))
			printCopied("Imported", done)
			return err
		})
	})
}

func Export() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "export", ArgsUsage: "DIR DEST", Usage: "copy what is in a volume's folder DIR into DEST, bypassing FUSE",
		Description: "DEST must be new or empty. It works with the daemon stopped, and without FUSE.",
	}, "ficus export ~/Ficus /mnt/backup/ficus", 2, 2, runExport)
}

func runExport(c *cli.Context) error {
	at, err := cmdline.Target(c, 0)
	if err != nil {
		return err
	}
	dest, err := cmdline.RealPath(c.Args().Get(1))
	if err != nil {
		return err
	}
	request := &control.CopyRequest{Target: at, Outside: []byte(dest)}
	done, err := output.WithProgress("exporting", func(handle func(*control.Step) error) error {
		return cmdline.WithRunningDaemon(c,
			func(client *control.Client) error { return control.Each(client.Export(c.Context, request))(handle) },
			func(config daemon.Config) error { return mounts.ExportStopped(c.Context, config.Home, request, handle) })
	})
	printCopied("Exported", done)
	return err
}
