package volumecmd

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/text"
)

type collectedJSON struct {
	ID         string   `json:"id"`
	Mount      string   `json:"mount"`
	Collected  int64    `json:"collected"`
	Tombstones int64    `json:"tombstones"`
	Freed      int64    `json:"freed_bytes"`
	WaitingFor []string `json:"waiting_for"`
}

func GC() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "gc", ArgsUsage: "[DIR]", Usage: "collect deleted names and free space now",
		Description: "The daemon does this by itself. Removed content stays in history; see `ficus node set`.",
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "keep-history", Usage: "also drop history older than `DURATION`; 0s drops all"}, cmdline.JSONFlag(),
		},
	}, "ficus gc --keep-history 24h", 0, 1, runGC)
}

func runGC(c *cli.Context) (err error) {
	request := &control.CollectRequest{}
	if request.KeepHistory, err = cmdline.DurationFlag(c, "keep-history"); err != nil {
		return err
	}
	return cmdline.WithTarget(c, 0, func(client *control.Client, at *control.Target) error {
		request.Target = at
		reply, err := client.Collect(c.Context, request)
		if err != nil {
			return err
		}
		if c.Bool("json") {
			return output.PrintJSON(output.Map(reply.GetVolumes(), collectedToJSON))
		}
		for _, done := range reply.GetVolumes() {
			printCollected(done)
		}
		return nil
	})
}

func collectedToJSON(done *control.Collected) collectedJSON {
	v := done.GetVolume()
	out := collectedJSON{
		ID: v.GetId(), Mount: string(v.GetMount()), Collected: done.GetCollected(), Tombstones: v.GetTombstones(),
		Freed: done.GetFreed(), WaitingFor: []string{},
	}
	for _, p := range v.GetPeers() {
		if p.GetAwaited() {
			out.WaitingFor = append(out.WaitingFor, string(p.GetName()))
		}
	}
	return out
}

func printCollected(done *control.Collected) {
	v := done.GetVolume()
	fmt.Printf("%s: collected %s, freed %s\n", output.Escape(v.GetMount()), text.Count(done.GetCollected(), "deleted name"), output.Size(done.GetFreed()))
	if v.GetTombstones() > 0 {
		fmt.Printf("  %s kept\n", text.Count(v.GetTombstones(), "deleted name"))
	}
	for _, p := range v.GetPeers() {
		if p.GetAwaited() && p.GetConnected() {
			fmt.Printf("  waiting for %s to catch up\n", output.Escape(p.GetName()))
		} else if p.GetAwaited() {
			fmt.Printf("  %s\n", waitAdvice(v, p))
		}
	}
}
