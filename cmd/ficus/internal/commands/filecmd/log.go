package filecmd

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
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
		Time: output.JSONTime(e.GetTime()), Kind: e.GetKind(), Node: string(e.GetNode()), Mount: string(e.GetMount()),
		Path: string(e.GetPath()), PathBase64: output.Base64IfNeeded(e.GetPath()), From: string(e.GetFrom()), FromBase64: output.Base64IfNeeded(e.GetFrom()),
		Note: string(e.GetNote()), Replaced: e.GetReplaced(),
	}
}

func Log() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "log", ArgsUsage: "[PATH]", Usage: "show what changed, by which node, and what was resolved automatically",
		Description: "With --follow and --json, each event is one line of JSON.",
		Flags:       []cli.Flag{&cli.BoolFlag{Name: "follow", Aliases: []string{"f"}, Usage: "show the latest events, and wait for more", DisableDefaultText: true}, cmdline.JSONFlag()},
	}, "ficus log --follow", 0, 1, cmdline.OnTarget(runLog))
}

func runLog(c *cli.Context, client *control.Client, at *control.Target) error {
	follow, all, mount := c.Bool("follow"), []eventJSON{}, ""
	out := bufio.NewWriter(os.Stdout)
	err := control.Each(client.Log(c.Context, &control.LogRequest{Target: at, Follow: follow}))(func(batch *control.Events) (err error) {
		for _, event := range batch.GetEvents() {
			switch {
			case c.Bool("json") && follow:
				err = errors.Join(err, output.PrintJSON(eventToJSON(event)))
			case c.Bool("json"):
				all = append(all, eventToJSON(event))
			default:
				if at.GetImplied() && mount != string(event.GetMount()) {
					mount = string(event.GetMount())
					fmt.Fprintln(out, output.Escape(mount)+":")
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
		return output.PrintJSON(all)
	}
	return err
}

func eventLine(e *control.Event) string {
	what := cmp.Or(output.Escape(e.GetPath()), ".")
	if len(e.GetFrom()) > 0 {
		what = output.Escape(e.GetFrom()) + " -> " + what
	}
	if len(e.GetNote()) > 0 {
		what += " (" + output.Escape(e.GetNote()) + ")"
	}
	return fmt.Sprintf("%s  %-10s  %-10s  %s", output.Time(e.GetTime()), output.Escape(e.GetNode()), e.GetKind(), what)
}
