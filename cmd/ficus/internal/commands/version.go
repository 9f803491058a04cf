package commands

import (
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/urfave/cli/v2"

	"ficus/api/transport"
	"ficus/physical"
)

// release is set by the Makefile, at link time.
var release string

func version() string {
	if info, ok := debug.ReadBuildInfo(); release == "" && ok && info.Main.Version != "(devel)" && info.Main.Version != "" {
		return info.Main.Version
	} else if release == "" {
		return "development"
	}
	return release
}

type releaseJSON struct {
	Version  string `json:"version"`
	Format   int    `json:"format"`
	Protocol string `json:"protocol"`
	Go       string `json:"go"`
}

func versionCommand() *cli.Command {
	return command(&cli.Command{
		Name: "version", Usage: "print the release, and the versions of its store and protocol", Flags: []cli.Flag{jsonFlag()},
	}, "ficus version", 0, 0, func(c *cli.Context) error {
		v := releaseJSON{Version: version(), Format: physical.Format, Protocol: transport.Version, Go: runtime.Version()}
		if c.Bool("json") {
			return printJSON(v)
		}
		_, err := fmt.Printf("ficus %s (store format %d, protocol %s, %s)\n", v.Version, v.Format, v.Protocol, v.Go)
		return err
	})
}
