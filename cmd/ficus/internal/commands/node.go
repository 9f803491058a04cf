package commands

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/when"
)

type nodeJSON struct {
	HistoryDays    float64 `json:"history_days"`
	HistoryPercent int32   `json:"history_percent"`
	Quota          int64   `json:"quota_bytes"`
}

func nodeCommand() *cli.Command {
	return group("node", "set up this node", command(&cli.Command{
		Name: "set", Usage: "change this node's settings, and print them all",
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "history", Usage: "keep history for `DURATION`", DefaultText: "30d"},
			&cli.StringFlag{Name: "history-share", Usage: "let each volume's history take `PERCENT` of the disk", DefaultText: "10%"},
			&cli.StringFlag{Name: "quota", Usage: "let on-demand volumes keep `SIZE` of content that is not pinned", DefaultText: "2GiB"},
			jsonFlag(),
		},
	}, "ficus node set --history 90d --history-share 20%", 0, 0, runNodeSet))
}

// durationFlag reads a flag such as 30d, which is nil if it is not set.
func durationFlag(c *cli.Context, name string) (*int64, error) {
	if !c.IsSet(name) {
		return nil, nil
	}
	d, err := when.Duration(c.String(name))
	if err != nil {
		return nil, usagef("--%s: %w", name, err)
	}
	return new(int64(d)), nil
}

func runNodeSet(c *cli.Context) (err error) {
	change := &control.NodeSettings{}
	if change.HistoryAge, err = durationFlag(c, "history"); err != nil {
		return err
	}
	if change.Quota, err = sizeFlag(c, "quota"); err != nil {
		return err
	}
	if c.IsSet("history-share") {
		percent, err := strconv.ParseUint(strings.TrimSpace(strings.TrimSuffix(c.String("history-share"), "%")), 10, 8)
		if err != nil || percent > 100 {
			return usagef("--history-share takes a whole percentage, from 0%% to 100%%")
		}
		change.HistoryPercent = new(int32(percent))
	}
	return withDaemon(c, func(client *control.Client) error {
		settings, err := client.SetNode(c.Context, change)
		if err != nil {
			return err
		}
		now := nodeJSON{HistoryDays: time.Duration(settings.GetHistoryAge()).Hours() / 24, HistoryPercent: settings.GetHistoryPercent(), Quota: settings.GetQuota()}
		if c.Bool("json") {
			return printJSON(now)
		}
		_, err = fmt.Printf("History is kept for %.4g days, within %d%% of the disk.\nOn-demand volumes keep up to %s that is not pinned.\n",
			now.HistoryDays, now.HistoryPercent, size(now.Quota))
		return err
	})
}
