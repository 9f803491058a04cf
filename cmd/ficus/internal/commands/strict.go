package commands

import (
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/control"
)

func strictCommand() *cli.Command {
	return group("strict", "make a folder refuse a write rather than fork",
		command(&cli.Command{
			Name: "on", ArgsUsage: "PATH", Usage: "make a folder strict, or change its voters or reads",
			Description: "A node can write there only while it reaches a majority of the voters.\nEvery voter must be in reach now, and the folder free of conflicts.",
			Flags: []cli.Flag{
				&cli.StringFlag{Name: "voters", Usage: "let the nodes `A,B,C` vote"},
				&cli.StringFlag{Name: "reads", Usage: "with `MODE` local a node that is cut off reads its own copy, and with fresh it refuses", DefaultText: "local"},
				jsonFlag(),
			},
		}, "ficus strict on ~/Ficus/repo.git --voters laptop,desk,nas", 1, 1, runStrictOn),
		command(&cli.Command{
			Name: "off", ArgsUsage: "PATH", Usage: "make a folder optimistic again",
			Flags: []cli.Flag{boolFlag("force", "do so without a majority; work that this node lacks may come back as conflicts")},
		}, "ficus strict off ~/Ficus/repo.git", 1, 1, func(c *cli.Context) error {
			return withTarget(c, 0, func(client *control.Client, at *control.Target) error {
				_, err := client.StrictOff(c.Context, &control.StrictRequest{Target: at, Force: c.Bool("force")})
				return err
			})
		}),
		command(&cli.Command{
			Name: "status", ArgsUsage: "[PATH]", Usage: "list the strict folders, with their voters, primaries and locks", Flags: []cli.Flag{jsonFlag()},
		}, "ficus strict status", 0, 1, runStrictStatus))
}

func runStrictOn(c *cli.Context) error {
	request := &control.StrictRequest{}
	if reads := c.String("reads"); reads == "local" || reads == "fresh" {
		request.Fresh = new(reads == "fresh")
	} else if c.IsSet("reads") {
		return usagef("--reads takes local or fresh, not %q", reads)
	}
	for name := range strings.SplitSeq(c.String("voters"), ",") {
		if name = strings.TrimSpace(name); name != "" {
			request.Voters = append(request.Voters, []byte(name))
		}
	}
	if len(request.GetVoters()) == 0 && (request.Fresh == nil || c.IsSet("voters")) {
		return usagef("name the voters, as in --voters laptop,desk,nas; `ficus peers` lists the other members")
	}
	return withTarget(c, 0, func(client *control.Client, at *control.Target) error {
		request.Target = at
		folder, err := client.StrictOn(c.Context, request)
		if err != nil {
			return err
		}
		if len(folder.GetVoters()) == 2 {
			warn("warning: with two voters, both must be in reach to write; a third lets one be away")
		}
		if c.Bool("json") {
			return printJSON(strictToJSON(folder))
		}
		_, err = fmt.Printf("%s is strict, with the voters %s\n", escape(folder.GetPath()), nodeList(folder.GetVoters()))
		return err
	})
}

type strictJSON struct {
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

func strictToJSON(f *control.StrictFolder) strictJSON {
	holder := func(h *control.Holding) holderJSON {
		return holderJSON{string(h.GetNode()), string(h.GetPath()), h.GetDeep()}
	}
	out := strictJSON{
		Path: string(f.GetPath()), PathBase64: base64IfNeeded(f.GetPath()), Removed: f.GetRemoved(), Reads: "local", Voters: toStrings(f.GetVoters()), View: toStrings(f.GetView()),
		Leader: string(f.GetLeader()), InView: f.GetInView(), LocksLost: f.GetLocksLost(),
		Primaries: mapSlice(f.GetPrimaries(), holder), Locks: mapSlice(f.GetLocks(), holder), Messages: f.GetMessages(), Commands: f.GetCommands(),
	}
	if f.GetFresh() {
		out.Reads = "fresh"
	}
	return out
}

// strictState says what this node can do in a strict folder.
func strictState(f *control.StrictFolder) string {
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

func runStrictStatus(c *cli.Context) error {
	return withTarget(c, 0, func(client *control.Client, at *control.Target) error {
		list, err := client.StrictStatus(c.Context, at)
		if err != nil {
			return err
		} else if c.Bool("json") {
			return printJSON(mapSlice(list.GetFolders(), strictToJSON))
		}
		for _, f := range list.GetFolders() {
			var l lines
			l.add(true, "this node", strictState(f))
			l.add(true, "voters", nodeList(f.GetVoters()))
			l.add(true, "reads", strictToJSON(f).Reads)
			l.add(f.GetInView(), "view", nodeList(f.GetView()))
			l.add(len(f.GetLeader()) > 0, "leader", escape(f.GetLeader()))
			for _, p := range f.GetPrimaries() {
				l.add(p.GetDeep(), "primary", escape(p.GetNode())+", for all of "+escape(p.GetPath()))
				l.add(!p.GetDeep(), "primary", escape(p.GetNode())+", for "+escape(p.GetPath()))
			}
			for _, lock := range f.GetLocks() {
				l.add(true, "lock", escape(lock.GetNode())+", on "+escape(lock.GetPath()))
			}
			if fmt.Println(escape(f.GetPath())); err == nil {
				err = l.print("  ")
			}
		}
		return err
	})
}
