package volumecmd

import (
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/control"
)

type graftJSON struct {
	Path        string             `json:"path"`
	PathBase64  string             `json:"path_base64,omitempty"`
	Volume      string             `json:"volume"`
	Private     bool               `json:"private"`
	Local       bool               `json:"local"`
	Cycle       bool               `json:"cycle"`
	InUse       bool               `json:"in_use"`
	Host        string             `json:"host,omitempty"`
	Replicas    []graftReplicaJSON `json:"replicas"`
	Calls       int64              `json:"calls"`
	FailedCalls int64              `json:"failed_calls"`
	CallSeconds float64            `json:"call_seconds"`
}

type graftReplicaJSON struct {
	Name      string   `json:"name"`
	Addresses []string `json:"addresses"`
}

func graftToJSON(p *control.GraftPoint) graftJSON {
	return graftJSON{
		Path: string(p.GetPath()), PathBase64: output.Base64IfNeeded(p.GetPath()), Volume: p.GetVolume(), Private: p.GetPrivate(),
		Local: p.GetLocal(), Cycle: p.GetCycle(), InUse: p.GetInUse(), Host: string(p.GetHost()),
		Calls: p.GetCalls(), FailedCalls: p.GetFailedCalls(), CallSeconds: time.Duration(p.GetCallTime()).Seconds(),
		Replicas: output.Map(p.GetReplicas(), func(r *control.GraftReplica) graftReplicaJSON {
			return graftReplicaJSON{Name: string(r.GetName()), Addresses: output.Strings(r.GetAddresses())}
		}),
	}
}

func Graft() *cli.Command {
	private := func() []cli.Flag {
		return []cli.Flag{cmdline.BoolFlag("private", "keep out members of the parent that are not members of the volume")}
	}
	return cmdline.Group("graft", "join volumes into one name space",
		cmdline.Command(&cli.Command{
			Name: "create", ArgsUsage: "PATH", Usage: "make a new volume, stored on this node, and graft it at PATH", Flags: private(),
			Description: "Other members of the parent use it over the network, until they pin it.\n`rmdir PATH` removes the graft point and leaves the volume alone.",
		}, "ficus graft create ~/Ficus/video", 1, 1, cmdline.OnTarget(runGraft)),
		cmdline.Command(&cli.Command{
			Name: "add", ArgsUsage: "PATH DIR", Usage: "graft the volume that is mounted at DIR", Flags: private(),
			Description: "In place of DIR, the id from `ficus graft list` names a volume that has no mount.",
		}, "ficus graft add ~/Ficus/photos ~/Photos", 2, 2, cmdline.OnTarget(runGraft)),
		cmdline.Command(&cli.Command{
			Name: "list", ArgsUsage: "[DIR]", Usage: "list graft points, and grafted volumes that have lost theirs", Flags: []cli.Flag{cmdline.JSONFlag()},
		}, "ficus graft list", 0, 1, cmdline.OnTarget(runGraftList)),
	)
}

// isVolumeID tells the start of a volume's id from the name of a folder.
func isVolumeID(word string) bool {
	_, err := os.Lstat(word)
	return err != nil && len(word) >= 8 && strings.Trim(word, "0123456789abcdef") == ""
}

func runGraft(c *cli.Context, client *control.Client, at *control.Target) (err error) {
	request := &control.GraftRequest{Target: at, Private: c.Bool("private")}
	if isVolumeID(c.Args().Get(1)) {
		request.Volume = c.Args().Get(1)
	} else if c.NArg() > 1 {
		if request.Child, err = cmdline.Target(c, 1); err != nil {
			return err
		}
	}
	reply, err := client.Graft(c.Context, request)
	if err == nil {
		fmt.Printf("Grafted volume %s at %s\n", reply.GetVolume(), output.Escape(at.GetPath()))
	}
	return err
}

func runGraftList(c *cli.Context, client *control.Client, at *control.Target) error {
	grafts := []graftJSON{}
	err := control.Each(client.Grafts(c.Context, at))(func(p *control.GraftPoint) error {
		grafts = append(grafts, graftToJSON(p))
		return nil
	})
	if err != nil {
		return err
	}
	if c.Bool("json") {
		return output.PrintJSON(grafts)
	}
	out := output.NewTable()
	for _, g := range grafts {
		place, nodes := output.Escape(g.Path), output.Map(g.Replicas, func(r graftReplicaJSON) string { return output.Escape(r.Name) })
		if place == "" {
			place = "(no graft point here)"
		}
		fmt.Fprintf(out, "%s\t%s\t%s\ton %s\n", place, g.Volume, g.state(), strings.Join(nodes, ", "))
	}
	return out.Flush()
}

func (g graftJSON) state() string {
	state := "remote"
	switch {
	case g.Cycle:
		state = "cycle"
	case g.Local:
		state = "local"
	case g.Host != "":
		state = "in use through " + output.Escape(g.Host)
	}
	if g.Private {
		state += ", private"
	}
	return state
}
