package policycmd

import (
	"cmp"
	"fmt"
	"time"

	"github.com/urfave/cli/v2"

	"ficus/api"
	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/text"
)

func Pin() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "pin", ArgsUsage: "PATH...", Usage: "keep a file or folder on this node, with all that arrives in it",
		Description: "It returns when the content is here. On a graft point it makes a replica of that volume.",
	}, "ficus pin ~/Ficus/thesis", 1, cmdline.Unlimited, cmdline.EachTarget(func(c *cli.Context, client *control.Client, at *control.Target) error {
		_, err := output.WithProgress("fetching", control.Each(client.Pin(c.Context, at)))
		return err
	}))
}

func Unpin() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "unpin", ArgsUsage: "PATH...", Usage: "stop keeping a file or folder on this node",
		Description: "Its content stays until the quota needs the room, or `ficus evict` frees it.",
	}, "ficus unpin ~/Ficus/thesis", 1, cmdline.Unlimited, cmdline.EachTarget(func(c *cli.Context, client *control.Client, at *control.Target) error {
		_, err := client.Unpin(c.Context, at)
		return err
	}))
}

func Evict() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "evict", ArgsUsage: "PATH...", Usage: "free the space that a file or folder takes on this node",
		Description: "The names stay, and no file changes on other nodes. Only what a full replica has just read\nis dropped. Earlier versions that it lacks go to its history first.",
	}, "ficus evict ~/Ficus/films", 1, cmdline.Unlimited, cmdline.EachTarget(evict))
}

func evict(c *cli.Context, client *control.Client, at *control.Target) error {
	done, err := client.Evict(c.Context, at)
	if err != nil {
		return err
	}
	if done.GetFiles() > 0 || done.GetStayed() == 0 {
		fmt.Printf("Evicted %s, and freed %s\n", text.Count(done.GetFiles(), "file"), output.Size(done.GetFreed()))
	}
	for _, refusal := range done.GetRefusals() {
		output.Warn(fmt.Sprintf("%q stays: %s", refusal.GetPath(), refusal.GetWhy()))
	}
	switch {
	case done.GetStayed() == 0 && done.GetEarlierStayed() > 0:
		return fmt.Errorf("%s not evicted", text.Count(done.GetEarlierStayed(), "earlier version"))
	case done.GetStayed() == 0:
		return nil
	case done.GetAlone():
		return fmt.Errorf("%s not evicted, as every full replica is %w; try again when one is connected", text.Count(done.GetStayed(), "file"), api.ErrUnreachable)
	}
	return fmt.Errorf("%s not evicted; `ficus unpin` ends a pin, and `ficus status` shows what is unsent", text.Count(done.GetStayed(), "file"))
}

type whereJSON struct {
	Path        string             `json:"path"`
	PathBase64  string             `json:"path_base64,omitempty"`
	Mount       string             `json:"mount"`
	Holders     []string           `json:"holders"`
	Pinned      bool               `json:"pinned"`
	Grafts      []graftHoldersJSON `json:"grafts"`
	LastAnswers []lastAnswerJSON   `json:"last_answers"`
}

type graftHoldersJSON struct {
	Path    string   `json:"path"`
	Holders []string `json:"holders"`
	Stored  bool     `json:"stored"`
}

func graftHoldersToJSON(g *control.GraftHolders) graftHoldersJSON {
	return graftHoldersJSON{string(g.GetPath()), output.Strings(g.GetNodes()), g.GetStored()}
}

func describeGraftHolders(g *control.GraftHolders) string {
	switch {
	case !g.GetStored():
		return output.Escape(g.GetPath()) + " is not stored here, so it was not checked; its graft point lists " + cmp.Or(output.NodeList(g.GetNodes()), "no node")
	case len(g.GetNodes()) == 0:
		return "no node is known to store all of " + output.Escape(g.GetPath())
	}
	return output.Escape(g.GetPath()) + " is on " + output.NodeList(g.GetNodes())
}

type lastAnswerJSON struct {
	Name string    `json:"name"`
	Time time.Time `json:"time"`
}

func lastAnswerToJSON(a *control.LastAnswer) lastAnswerJSON {
	return lastAnswerJSON{string(a.GetNode()), output.JSONTime(a.GetTime())}
}

func describeLastAnswer(a *control.LastAnswer) string {
	return output.Escape(a.GetNode()) + " is out of reach, and counts by its last answer, " + output.Ago(a.GetTime())
}

func Where() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "where", ArgsUsage: "PATH", Usage: "list the nodes that store a file, or all of a folder", Flags: []cli.Flag{cmdline.JSONFlag()},
	}, "ficus where tax.pdf", 1, 1, cmdline.EachTarget(func(c *cli.Context, client *control.Client, at *control.Target) error {
		found, err := client.Where(c.Context, at)
		switch {
		case err != nil:
			return err
		case c.Bool("json"):
			return output.PrintJSON(whereJSON{
				Path: output.Path(found.GetPath()), PathBase64: output.Base64IfNeeded(found.GetPath()), Mount: string(found.GetMount()),
				Holders: output.Strings(found.GetNodes()), Pinned: found.GetPinned(),
				Grafts: output.Map(found.GetGrafts(), graftHoldersToJSON), LastAnswers: output.Map(found.GetLastAnswers(), lastAnswerToJSON),
			})
		case len(found.GetNodes()) == 0:
			output.Warn("no node is known to store all of it")
		}
		for _, node := range found.GetNodes() {
			fmt.Println(output.Escape(node))
		}
		for _, note := range append(output.Map(found.GetGrafts(), describeGraftHolders), output.Map(found.GetLastAnswers(), describeLastAnswer)...) {
			output.Warn(note)
		}
		return nil
	}))
}
