package volumecmd

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/control"
)

type peerJSON struct {
	Name        string     `json:"name"`
	Connected   bool       `json:"connected"`
	ID          string     `json:"id"`
	Volume      string     `json:"volume"`
	ReadOnly    bool       `json:"read_only"`
	OnDemand    bool       `json:"on_demand"`
	Class       string     `json:"class"`
	Site        string     `json:"site"`
	Addresses   []string   `json:"addresses"`
	LastContact *time.Time `json:"last_contact"`
	LastAnswer  *time.Time `json:"last_answer"`
	LastError   string     `json:"last_error,omitempty"`
	Lag         uint64     `json:"lag"`
	Awaited     bool       `json:"holds_back_collection"`
}

func timeOrNull(nanoseconds int64) *time.Time {
	if nanoseconds == 0 {
		return nil
	}
	return new(output.JSONTime(nanoseconds))
}

func peersToJSON(v *control.Volume) []peerJSON {
	return output.Map(v.GetPeers(), func(p *control.Peer) peerJSON {
		return peerJSON{
			Name: string(p.GetName()), Connected: p.GetConnected(), ID: p.GetId(), Volume: v.GetId(), ReadOnly: p.GetReadOnly(),
			Addresses: output.Strings(p.GetAddresses()), LastError: string(p.GetLastError()), Lag: p.GetLag(), Awaited: p.GetAwaited(),
			OnDemand: p.GetOnDemand(), Class: p.GetClass(), Site: p.GetSite(), LastContact: timeOrNull(p.GetLastContact()), LastAnswer: timeOrNull(p.GetLastAnswer()),
		}
	})
}

func Peers() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "peers", ArgsUsage: "[DIR]", Usage: "list the other members, their addresses and how far they lag", Flags: []cli.Flag{cmdline.JSONFlag()},
	}, "ficus peers ~/Ficus", 0, 1, cmdline.OnTarget(func(c *cli.Context, client *control.Client, at *control.Target) error {
		status, err := client.Status(c.Context, at)
		if err != nil {
			return err
		}
		if !c.Bool("json") {
			return printPeers(status.GetVolumes())
		}
		peers := []peerJSON{}
		for _, v := range status.GetVolumes() {
			peers = append(peers, peersToJSON(v)...)
		}
		return output.PrintJSON(peers)
	}))
}

func printPeers(volumes []*control.Volume) error {
	out := output.NewTable()
	for _, v := range volumes {
		fmt.Fprintln(out, output.Escape(v.GetMount()))
		if len(v.GetPeers()) == 0 {
			fmt.Fprintln(out, "  no other members; `ficus invite` adds one")
		}
		for _, p := range v.GetPeers() {
			name := output.Escape(p.GetName())
			if p.GetReadOnly() {
				name += " (read-only)"
			}
			kind := p.GetClass()
			if p.GetSite() != "" {
				kind += " at " + p.GetSite()
			}
			fmt.Fprintf(out, "  %s\t%s\t%s\t%s\t%s\t%s\n", name, p.GetId(), output.Escape(kind), DescribeContact(p), describeLag(v, p), output.Escape(strings.Join(output.Strings(p.GetAddresses()), " ")))
		}
	}
	return out.Flush()
}

func Retire() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "retire", ArgsUsage: "NODE [DIR]", Usage: "drop another member for good",
		Description: "NODE is a name or an id from `ficus peers`. Its connections are refused from now on,\nand collection stops waiting for it. It can be invited again, and then keeps its work.\nIt refuses if files, the last full replica, the last writer or a strict majority would go with it.",
		Flags:       []cli.Flag{&cli.BoolFlag{Name: "yes", Aliases: []string{"y"}, Usage: "do not ask", DisableDefaultText: true}, cmdline.BoolFlag("force", "retire it whatever goes with it")},
	}, "ficus retire old-laptop ~/Ficus --yes", 1, 2, runRetire)
}

func runRetire(c *cli.Context) error {
	node := c.Args().First()
	if !c.Bool("yes") {
		if !output.IsTerminal(os.Stdin) {
			return cmdline.Usagef("retiring %q is for good, and work that only it has stays with it; add --yes to go ahead", node)
		}
		if !output.Confirm(fmt.Sprintf("Retire %s for good? Work that only it has stays with it.", output.Escape(node))) {
			return errors.New("nothing was changed")
		}
	}
	return cmdline.WithTarget(c, 1, func(client *control.Client, at *control.Target) error {
		_, err := output.WithProgress("verifying", control.Each(client.Retire(c.Context, &control.RetireRequest{Target: at, Node: []byte(node), Force: c.Bool("force")})))
		if err == nil {
			fmt.Printf("Retired %s\n", output.Escape(node))
		}
		return err
	})
}

func Leave() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "leave", ArgsUsage: "DIR", Usage: "drop this replica, once its work is safe on another node",
		Description: "It erases this node's copy of the volume, and of the grafts in it. First another full replica\nmust read every file, and take over the earlier versions that it lacks.",
		Flags: []cli.Flag{
			cmdline.BoolFlag("force", "drop it even if that loses work"), cmdline.BoolFlag("drop-local", "drop it even if it has files that a --local policy keeps here"),
			cmdline.BoolFlag("drop-history", "drop it even if it has earlier versions that no other node took over"),
		},
	}, "ficus leave ~/Ficus", 1, 1, cmdline.OnTarget(func(c *cli.Context, client *control.Client, at *control.Target) error {
		request := &control.LeaveRequest{Target: at, Force: c.Bool("force"), DropLocal: c.Bool("drop-local"), DropHistory: c.Bool("drop-history")}
		_, err := output.WithProgress("handing over", control.Each(client.Leave(c.Context, request)))
		if err == nil {
			fmt.Printf("Left the volume at %s\n", output.Escape(at.GetPath()))
		}
		return err
	}))
}
