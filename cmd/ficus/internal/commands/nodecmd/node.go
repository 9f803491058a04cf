package nodecmd

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/nodeconfig"
)

type nodeJSON struct {
	Class          string  `json:"class"`
	Site           string  `json:"site"`
	Address        string  `json:"address"`
	Rate           int64   `json:"rate_bytes"`
	HistoryDays    float64 `json:"history_days"`
	HistoryPercent int32   `json:"history_percent"`
	Quota          int64   `json:"quota_bytes"`
}

func Node() *cli.Command {
	return cmdline.Group("node", "set up this node", cmdline.Command(&cli.Command{
		Name: "set", Usage: "change this node's settings, and print them all",
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "class", Usage: "be a node of `CLASS` to policies: any word, such as workstation, server, remote-workstation, remote-server or datacenter", DefaultText: "workstation"},
			&cli.StringFlag{Name: "site", Usage: "say that this node is at `SITE`; policies spread copies over sites"},
			&cli.StringFlag{Name: "address", Usage: "tell peers to dial `HOST:PORT` first, as for a forwarded port; '' for none"},
			&cli.StringFlag{Name: "rate", Usage: "send, and receive, at most `SIZE` a second; 0 for no limit"},
			&cli.StringFlag{Name: "history", Usage: "keep history for `DURATION`", DefaultText: "30d"},
			&cli.StringFlag{Name: "history-share", Usage: "let history keep `PERCENT` of the disk when that runs short for other programs", DefaultText: "10%"},
			&cli.StringFlag{Name: "quota", Usage: "let on-demand volumes keep `SIZE` of content that is not pinned", DefaultText: "2GiB"},
			cmdline.JSONFlag(),
		},
	}, "ficus node set --class server --site office --quota 500GiB", 0, 0, runNodeSet))
}

func runNodeSet(c *cli.Context) (err error) {
	change := &control.NodeSettings{}
	if change.HistoryAge, err = cmdline.DurationFlag(c, "history"); err != nil {
		return err
	}
	if change.Quota, err = cmdline.SizeFlag(c, "quota"); err != nil {
		return err
	}
	if change.Rate, err = cmdline.SizeFlag(c, "rate"); err != nil {
		return err
	}
	for name, field := range map[string]**string{"class": &change.Class, "site": &change.Site, "address": &change.Address} {
		if c.IsSet(name) {
			*field = new(strings.ToValidUTF8(c.String(name), "\x00"))
		}
	}
	if err := nodeconfig.Check(change); err != nil {
		return cmdline.UsageError{Err: err}
	}
	if c.IsSet("history-share") {
		percent, err := strconv.ParseUint(strings.TrimSpace(strings.TrimSuffix(c.String("history-share"), "%")), 10, 8)
		if err != nil || percent > 100 {
			return cmdline.Usagef("--history-share takes a whole percentage, from 0%% to 100%%")
		}
		change.HistoryPercent = new(int32(percent))
	}
	return cmdline.WithDaemon(c, func(client *control.Client) error {
		settings, err := client.SetNode(c.Context, change)
		if err != nil {
			return err
		}
		now := nodeJSON{
			Class: settings.GetClass(), Site: settings.GetSite(), Address: settings.GetAddress(), Rate: settings.GetRate(), Quota: settings.GetQuota(),
			HistoryDays: time.Duration(settings.GetHistoryAge()).Hours() / 24, HistoryPercent: settings.GetHistoryPercent(),
		}
		if c.Bool("json") {
			return output.PrintJSON(now)
		}
		var l output.Lines
		l.Add(true, "class", output.Escape(now.Class))
		l.Add(now.Site != "", "site", output.Escape(now.Site))
		l.Add(now.Address != "", "address", output.Escape(now.Address))
		l.Add(now.Rate > 0, "rate", output.Size(now.Rate)+" a second, each way")
		l.Add(true, "history", fmt.Sprintf("kept for %.4g days; if the disk runs short, within %d%% of it", now.HistoryDays, now.HistoryPercent))
		l.Add(true, "quota", "on-demand volumes keep up to "+output.Size(now.Quota)+" that is not pinned")
		return l.Print("")
	})
}
