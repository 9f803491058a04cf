package volumecmd

import (
	"errors"
	"fmt"

	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/text"
)

type syncedJSON struct {
	ID        string         `json:"id"`
	Mount     string         `json:"mount"`
	Conflicts int64          `json:"conflicts"`
	Withheld  []string       `json:"withheld"`
	Peers     []exchangeJSON `json:"peers"`
}

type exchangeJSON struct {
	Name     string       `json:"name"`
	Error    string       `json:"error,omitempty"`
	Received transferJSON `json:"received"`
	Sent     transferJSON `json:"sent"`
}

type transferJSON struct {
	Objects int64    `json:"objects"`
	Bytes   int64    `json:"bytes"`
	Total   bool     `json:"total_recovery"`
	Missing int64    `json:"missing"`
	Held    []string `json:"held"`
	NoRoom  []string `json:"no_room"`
}

func syncedToJSON(s *control.Synced) syncedJSON {
	transfer := func(t *control.Transfer) transferJSON {
		return transferJSON{Objects: t.GetObjects(), Bytes: t.GetBytes(), Total: t.GetTotal(), Missing: t.GetMissing(), Held: output.Strings(t.GetHeld()), NoRoom: output.Strings(t.GetNoRoom())}
	}
	return syncedJSON{
		ID: s.GetVolume(), Mount: string(s.GetMount()), Conflicts: s.GetConflicts(), Withheld: output.Strings(s.GetWithheld()),
		Peers: output.Map(s.GetExchanges(), func(e *control.Exchange) exchangeJSON {
			return exchangeJSON{Name: string(e.GetNode()), Error: e.GetFailure().Error(), Received: transfer(e.GetReceived()), Sent: transfer(e.GetSent())}
		}),
	}
}

func Sync() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "sync", ArgsUsage: "[DIR]", Usage: "exchange changes with peers now, both ways",
		Description: "Changes travel by themselves; this waits until both sides show and durably hold them.\nThe status is 3 if NODE, or every peer, is out of reach.",
		Flags:       []cli.Flag{&cli.StringFlag{Name: "with", Usage: "exchange with `NODE` only"}, cmdline.JSONFlag()},
	}, "ficus sync ~/Ficus --with desk", 0, 1, cmdline.OnTarget(func(c *cli.Context, client *control.Client, at *control.Target) error {
		done, err := output.WithProgress("syncing", control.Each(client.Sync(c.Context, &control.SyncRequest{Target: at, With: []byte(c.String("with"))})))
		if c.Bool("json") && (err == nil || len(done.Synced) > 0) {
			return errors.Join(control.Explain(err), output.PrintJSON(output.Map(done.Synced, syncedToJSON)))
		}
		printSynced(done.Synced, err != nil)
		return err
	}))
}

// printSynced leaves out the peers that failed if an error will name them.
func printSynced(volumes []*control.Synced, failed bool) {
	for _, s := range volumes {
		mount := output.Escape(s.GetMount())
		if len(s.GetExchanges()) == 0 {
			fmt.Printf("%s: no other members; `ficus invite` adds one\n", mount)
		}
		for _, e := range s.GetExchanges() {
			if e.GetFailure() == nil {
				printExchange(mount, e)
			} else if !failed {
				fmt.Printf("%s: not with %s: %s\n", mount, output.Escape(e.GetNode()), output.Escape(e.GetFailure().Error()))
			}
		}
		for _, path := range s.GetWithheld() {
			fmt.Printf("%s: the latest changes to %s stay here until its program unlocks or closes that database\n", mount, output.Escape(path))
		}
		if s.GetConflicts() > 0 {
			fmt.Printf("%s: %s; see `ficus conflicts`\n", mount, text.Count(s.GetConflicts(), "conflict"))
		}
	}
}

func printExchange(mount string, e *control.Exchange) {
	node, in, out := output.Escape(e.GetNode()), e.GetReceived(), e.GetSent()
	if len(in.GetNoRoom())+len(out.GetNoRoom()) > 0 {
		fmt.Printf("%s: exchanged with %s", mount, node)
	} else {
		fmt.Printf("%s: in sync with %s", mount, node)
	}
	if in.GetObjects()+in.GetBytes()+out.GetObjects()+out.GetBytes() > 0 {
		fmt.Printf("; received %s (%s), sent %s (%s)", text.Count(in.GetObjects(), "change"), output.Size(in.GetBytes()),
			text.Count(out.GetObjects(), "change"), output.Size(out.GetBytes()))
	}
	fmt.Println()
	for _, side := range []struct {
		where    string
		transfer *control.Transfer
	}{{"here", in}, {"on " + node, out}} {
		for _, path := range side.transfer.GetHeld() {
			fmt.Printf("  %s is open or locked %s, and stays on its older version until programs let go of it\n", output.Escape(path), side.where)
		}
		for _, path := range side.transfer.GetNoRoom() {
			fmt.Printf("  %s does not fit the disk %s\n", output.Escape(path), side.where)
		}
		if missing := side.transfer.GetMissing(); missing > 0 {
			fmt.Printf("  the bytes of %s are still missing %s\n", text.Count(missing, "file"), side.where)
		}
	}
}
