package commands

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/control"
)

type eventJSON struct {
	Time       time.Time `json:"time"`
	Kind       string    `json:"kind"`
	Node       string    `json:"node"`
	Mount      string    `json:"mount"`
	Path       string    `json:"path"`
	PathBase64 string    `json:"path_base64,omitempty"`
	From       string    `json:"from,omitempty"`
	FromBase64 string    `json:"from_base64,omitempty"`
	Note       string    `json:"note,omitempty"`
	Replaced   []string  `json:"replaced,omitempty"`
}

func eventToJSON(e *control.Event) eventJSON {
	return eventJSON{
		Time: jsonTime(e.GetTime()), Kind: e.GetKind(), Node: string(e.GetNode()), Mount: string(e.GetMount()),
		Path: string(e.GetPath()), PathBase64: base64IfNeeded(e.GetPath()), From: string(e.GetFrom()), FromBase64: base64IfNeeded(e.GetFrom()),
		Note: string(e.GetNote()), Replaced: e.GetReplaced(),
	}
}

func logCommand() *cli.Command {
	return command(&cli.Command{
		Name: "log", ArgsUsage: "[PATH]", Usage: "show what changed, by which node, and what was resolved automatically",
		Description: "With --follow and --json, each event is one line of JSON.",
		Flags:       []cli.Flag{&cli.BoolFlag{Name: "follow", Aliases: []string{"f"}, Usage: "show the latest events, and wait for more", DisableDefaultText: true}, jsonFlag()},
	}, "ficus log --follow", 0, 1, runLog)
}

func runLog(c *cli.Context) error {
	return withTarget(c, 0, func(client *control.Client, at *control.Target) error {
		follow, all, mount := c.Bool("follow"), []eventJSON{}, ""
		out := bufio.NewWriter(os.Stdout)
		err := control.Each(client.Log(c.Context, &control.LogRequest{Target: at, Follow: follow}))(func(batch *control.Events) (err error) {
			for _, event := range batch.GetEvents() {
				switch {
				case c.Bool("json") && follow:
					err = errors.Join(err, printJSON(eventToJSON(event)))
				case c.Bool("json"):
					all = append(all, eventToJSON(event))
				default:
					if at.GetImplied() && mount != string(event.GetMount()) {
						mount = string(event.GetMount())
						fmt.Fprintln(out, escape(mount)+":")
					}
					fmt.Fprintln(out, eventLine(event))
				}
			}
			return errors.Join(err, out.Flush())
		})
		switch {
		case follow && c.Err() != nil:
			return nil //nolint:nilerr // an interrupt is the way to end it
		case err == nil && c.Bool("json") && !follow:
			return printJSON(all)
		}
		return err
	})
}

func eventLine(e *control.Event) string {
	what := cmp.Or(escape(e.GetPath()), ".")
	if len(e.GetFrom()) > 0 {
		what = escape(e.GetFrom()) + " -> " + what
	}
	if len(e.GetNote()) > 0 {
		what += " (" + escape(e.GetNote()) + ")"
	}
	return fmt.Sprintf("%s  %-10s  %-10s  %s", formatTime(e.GetTime()), escape(e.GetNode()), e.GetKind(), what)
}
