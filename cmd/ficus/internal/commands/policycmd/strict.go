package policycmd

import (
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/control"
)

func Strict() *cli.Command {
	return cmdline.Group("strict", "make a folder refuse a write rather than fork",
		cmdline.Command(&cli.Command{
			Name: "on", ArgsUsage: "PATH", Usage: "make a folder strict, or change its voters or reads",
			Description: "A node can write there only while it reaches a majority of the voters.\nEvery voter must be in reach now, and the folder free of conflicts.",
			Flags: []cli.Flag{
				&cli.StringFlag{Name: "voters", Usage: "let the nodes `A,B,C` vote"},
				&cli.StringFlag{Name: "reads", Usage: "with `MODE` local a node that is cut off reads its own copy, and with fresh it refuses", DefaultText: "local"},
				cmdline.JSONFlag(),
			},
		}, "ficus strict on ~/Ficus/repo.git --voters laptop,desk,nas", 1, 1, runStrictOn),
		cmdline.Command(&cli.Command{
			Name: "off", ArgsUsage: "PATH", Usage: "make a folder optimistic again",
			Flags: []cli.Flag{cmdline.BoolFlag("force", "do so without a majority; work that this node lacks may come back as conflicts")},
		}, "ficus strict off ~/Ficus/repo.git", 1, 1, cmdline.OnTarget(func(c *cli.Context, client *control.Client, at *control.Target) error {
			_, err := client.StrictOff(c.Context, &control.StrictRequest{Target: at, Force: c.Bool("force")})
			return err
		})),
		cmdline.Command(&cli.Command{
			Name: "status", ArgsUsage: "[PATH]", Usage: "list the strict folders, with their voters, primaries and locks", Flags: []cli.Flag{cmdline.JSONFlag()},
		}, "ficus strict status", 0, 1, cmdline.OnTarget(runStrictStatus)))
}

func runStrictOn(c *cli.Context) error {
	request := &control.StrictRequest{}
	if reads := c.String("reads"); reads == "local" || reads == "fresh" {
		request.Fresh = new(reads == "fresh")
	} else if c.IsSet("reads") {
		return cmdline.Usagef("--reads takes local or fresh, not %q", reads)
	}
	for name := range strings.SplitSeq(c.String("voters"), ",") {
		if name = strings.TrimSpace(name); name != "" {
			request.Voters = append(request.Voters, []byte(name))
		}
	}
	if len(request.GetVoters()) == 0 && (request.Fresh == nil || c.IsSet("voters")) {
		return cmdline.Usagef("name the voters, as in --voters laptop,desk,nas; `ficus peers` lists the other members")
	}
	return cmdline.WithTarget(c, 0, func(client *control.Client, at *control.Target) error {
		request.Target = at
		folder, err := client.StrictOn(c.Context, request)
		if err != nil {
			return err
		}
		if len(folder.GetVoters()) == 2 {
			output.Warn("warning: with two voters, both must be in reach to write; a third lets one be away")
		}
		if c.Bool("json") {
			return output.PrintJSON(StrictToJSON(folder))
		}
		_, err = fmt.Printf("%s is strict, with the voters %s\n", output.Escape(folder.GetPath()), output.NodeList(folder.GetVoters()))
		return err
	})
}

type StrictJSON struct {
	Path       string       `json:"path"`
	PathBase64 string       `json:"path_base64,omitempty"`
	Removed    bool         `json:"removed"`
	Reads      string       `json:"reads"`
	Voters     []string     `json:"voters"`
	View       []string     `json:"view"`
	Leader     string       `json:"leader"`
	InView     bool         `json:"in_view"`
	LocksLost  bool         `json:"locks_lost"`
	Primaries  []holderJSON `json:"primaries"`
	Locks      []holderJSON `json:"locks"`
	Messages   int64        `json:"messages_sent"`
	Commands   uint64       `json:"log_index"`
}

type holderJSON struct {
	Node string `json:"node"`
	Path string `json:"path"`
	Deep bool   `json:"deep"`
}

func StrictToJSON(f *control.StrictFolder) StrictJSON {
	holder := func(h *control.Holding) holderJSON {
		return holderJSON{string(h.GetNode()), string(h.GetPath()), h.GetDeep()}
	}
	out := StrictJSON{
		Path: string(f.GetPath()), PathBase64: output.Base64IfNeeded(f.GetPath()), Removed: f.GetRemoved(), Reads: "local", Voters: output.Strings(f.GetVoters()), View: output.Strings(f.GetView()),
		Leader: string(f.GetLeader()), InView: f.GetInView(), LocksLost: f.GetLocksLost(),
		Primaries: output.Map(f.GetPrimaries(), holder), Locks: output.Map(f.GetLocks(), holder), Messages: f.GetMessages(), Commands: f.GetCommands(),
	}
	if f.GetFresh() {
		out.Reads = "fresh"
	}
	return out
}

// StrictState says what this node can do in a strict folder.
func StrictState(f *control.StrictFolder) string {
	switch {
	case f.GetRemoved():
		return "the folder was removed; `ficus strict off` ends it"
	case f.GetLocksLost():
		return "writes fail until programs here let go of the locks that they lost"
	case f.GetInView():
		return "in the view"
	case f.GetFresh():
		return "no majority in reach, so reads and writes fail"
	}
	return "no majority in reach, so writes fail and reads may be stale"
}

func runStrictStatus(c *cli.Context, client *control.Client, at *control.Target) error {
	list, err := client.StrictStatus(c.Context, at)
	if err != nil {
		return err
	} else if c.Bool("json") {
		return output.PrintJSON(output.Map(list.GetFolders(), StrictToJSON))
	}
	for _, f := range list.GetFolders() {
		var l output.Lines
		l.Add(true, "this node", StrictState(f))
		l.Add(true, "voters", output.NodeList(f.GetVoters()))
		l.Add(true, "reads", StrictToJSON(f).Reads)
		l.Add(f.GetInView(), "view", output.NodeList(f.GetView()))
		l.Add(len(f.GetLeader()) > 0, "leader", output.Escape(f.GetLeader()))
		for _, p := range f.GetPrimaries() {
			l.Add(p.GetDeep(), "primary", output.Escape(p.GetNode())+", for all of "+output.Escape(p.GetPath()))
			l.Add(!p.GetDeep(), "primary", output.Escape(p.GetNode())+", for "+output.Escape(p.GetPath()))
		}
		for _, lock := range f.GetLocks() {
			l.Add(true, "lock", output.Escape(lock.GetNode())+", on "+output.Escape(lock.GetPath()))
		}
		if fmt.Println(output.Escape(f.GetPath())); err == nil {
			err = l.Print("  ")
		}
	}
	return err
}
