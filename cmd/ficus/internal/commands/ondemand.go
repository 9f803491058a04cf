package commands

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/urfave/cli/v2"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
)

// eachTarget runs work for every argument, and continues after a failure.
func eachTarget(work func(*cli.Context, *control.Client, *control.Target) error) cli.ActionFunc {
	return func(c *cli.Context) error {
		return withDaemon(c, func(client *control.Client) (failed error) {
			for i := 0; i < c.NArg() && c.Err() == nil; i++ {
				at, err := target(c, i)
				if err == nil {
					err = control.Explain(work(c, client, at))
				}
				failed = errors.Join(failed, err)
			}
			return failed
		})
	}
}

func pinCommand() *cli.Command {
	return command(&cli.Command{
		Name: "pin", ArgsUsage: "PATH...", Usage: "keep a file or folder on this node, with all that arrives in it",
		Description: "It returns when the content is here. On a graft point it makes a replica of that volume.",
	}, "ficus pin ~/Ficus/thesis", 1, unlimited, eachTarget(func(c *cli.Context, client *control.Client, at *control.Target) error {
		_, err := withProgress("fetching", control.Each(client.Pin(c.Context, at)))
		return err
	}))
}

func unpinCommand() *cli.Command {
	return command(&cli.Command{
		Name: "unpin", ArgsUsage: "PATH...", Usage: "stop keeping a file or folder on this node",
		Description: "Its content stays until the quota needs the room, or `ficus evict` frees it.",
	}, "ficus unpin ~/Ficus/thesis", 1, unlimited, eachTarget(func(c *cli.Context, client *control.Client, at *control.Target) error {
		_, err := client.Unpin(c.Context, at)
		return err
	}))
}

func evictCommand() *cli.Command {
	return command(&cli.Command{
		Name: "evict", ArgsUsage: "PATH...", Usage: "free the space that a file or folder takes on this node",
		Description: "The names stay, and no file changes on other nodes. Only what a full replica has just read\nis dropped. Earlier versions that it lacks go to its history first.",
	}, "ficus evict ~/Ficus/films", 1, unlimited, eachTarget(evict))
}

func evict(c *cli.Context, client *control.Client, at *control.Target) error {
	done, err := client.Evict(c.Context, at)
	if err != nil {
		return err
	}
	if done.GetFiles() > 0 || done.GetStayed() == 0 {
		fmt.Printf("Evicted %s, and freed %s\n", counted(done.GetFiles(), "file"), formatSize(done.GetFreed()))
	}
	for _, refusal := range done.GetRefusals() {
		warn(fmt.Sprintf("%q stays: %s", refusal.GetPath(), refusal.GetWhy()))
	}
	switch {
	case done.GetStayed() == 0 && done.GetEarlierStayed() > 0:
		return fmt.Errorf("%s not evicted", counted(done.GetEarlierStayed(), "earlier version"))
	case done.GetStayed() == 0:
		return nil
	case done.GetAlone():
		return fmt.Errorf("%s not evicted, as every full replica is %w; try again when one is connected", counted(done.GetStayed(), "file"), api.ErrUnreachable)
	}
	return fmt.Errorf("%s not evicted; `ficus unpin` ends a pin, and `ficus status` shows what is unsent", counted(done.GetStayed(), "file"))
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
	return graftHoldersJSON{string(g.GetPath()), toStrings(g.GetNodes()), g.GetStored()}
}

func describeGraftHolders(g *control.GraftHolders) string {
	switch {
	case !g.GetStored():
		return escape(g.GetPath()) + " is not stored here, so it was not checked; its graft point lists " + cmp.Or(nodeList(g.GetNodes()), "no node")
	case len(g.GetNodes()) == 0:
		return "no node is known to store all of " + escape(g.GetPath())
	}
	return escape(g.GetPath()) + " is on " + nodeList(g.GetNodes())
}

type lastAnswerJSON struct {
	Name string    `json:"name"`
	Time time.Time `json:"time"`
}

func lastAnswerToJSON(a *control.LastAnswer) lastAnswerJSON {
	return lastAnswerJSON{string(a.GetNode()), jsonTime(a.GetTime())}
}

func describeLastAnswer(a *control.LastAnswer) string {
	return escape(a.GetNode()) + " is out of reach, and counts by its last answer, " + ago(a.GetTime())
}

func whereCommand() *cli.Command {
	return command(&cli.Command{
		Name: "where", ArgsUsage: "PATH", Usage: "list the nodes that store a file, or all of a folder", Flags: []cli.Flag{jsonFlag()},
	}, "ficus where tax.pdf", 1, 1, eachTarget(func(c *cli.Context, client *control.Client, at *control.Target) error {
		found, err := client.Where(c.Context, at)
		switch {
		case err != nil:
			return err
		case c.Bool("json"):
			return printJSON(whereJSON{
				Path: displayPath(found.GetPath()), PathBase64: base64IfNeeded(found.GetPath()), Mount: string(found.GetMount()),
				Holders: toStrings(found.GetNodes()), Pinned: found.GetPinned(),
				Grafts: mapSlice(found.GetGrafts(), graftHoldersToJSON), LastAnswers: mapSlice(found.GetLastAnswers(), lastAnswerToJSON),
			})
		case len(found.GetNodes()) == 0:
			warn("no node is known to store all of it")
		}
		for _, node := range found.GetNodes() {
			fmt.Println(escape(node))
		}
		for _, note := range append(mapSlice(found.GetGrafts(), describeGraftHolders), mapSlice(found.GetLastAnswers(), describeLastAnswer)...) {
			warn(note)
		}
		return nil
	}))
}

// displayPath shows a volume's root as ".".
func displayPath(path []byte) string {
	if len(path) == 0 {
		return "."
	}
	return string(path)
}

// sizeFlag reads a flag such as 20GiB, which is nil if it is not set.
func sizeFlag(c *cli.Context, name string) (*int64, error) {
	if !c.IsSet(name) {
		return nil, nil
	}
	bytes, err := humanize.ParseBytes(strings.TrimSuffix(strings.TrimSpace(c.String(name)), "/s"))
	if err != nil || bytes > math.MaxInt64 {
		return nil, usagef("--%s takes a size such as 500MB or 20GiB, not %q", name, c.String(name))
	}
	return new(int64(bytes)), nil
}
