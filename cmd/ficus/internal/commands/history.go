package commands

import (
	"fmt"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
)

type revisionJSON struct {
	versionJSON
	Path       string     `json:"path"`
	PathBase64 string     `json:"path_base64,omitempty"`
	Ended      *eventJSON `json:"ended"`
}

func revisionToJSON(r *control.Revision) revisionJSON {
	out := revisionJSON{versionJSON: versionToJSON(r.GetVersion()), Path: string(r.GetPath()), PathBase64: base64IfNeeded(r.GetPath())}
	if r.GetEnded() != nil {
		out.Ended = new(eventToJSON(r.GetEnded()))
	}
	return out
}

func historyCommand() *cli.Command {
	return command(&cli.Command{
		Name: "history", ArgsUsage: "PATH", Usage: "list a file's versions, or what was replaced and removed in a folder",
		Description: "Each node keeps the history of what it has shown.", Flags: []cli.Flag{jsonFlag()},
	}, "ficus history notes.txt", 1, 1, func(c *cli.Context) error {
		return withTarget(c, 0, func(client *control.Client, at *control.Target) error {
			var all []*control.Revision
			err := control.Each(client.History(c.Context, at))(func(batch *control.Revisions) error {
				all = append(all, batch.GetRevisions()...)
				return nil
			})
			switch {
			case err != nil:
				return err
			case c.Bool("json"):
				return printJSON(mapSlice(all, revisionToJSON))
			}
			out := newTable()
			for _, r := range all {
				fmt.Fprintln(out, versionLine(r.GetVersion())+describeEnd(r, string(at.GetPath())))
			}
			return out.Flush()
		})
	})
}

// describeEnd says what became of a version, and where if that was not at the path asked for.
func describeEnd(r *control.Revision, asked string) string {
	e := r.GetEnded()
	switch {
	case e == nil && r.GetVersion().GetShown():
		return ""
	case e == nil:
		return "\tin conflict"
	}
	verb := map[api.EventKind]string{api.Removed: "removed", api.Renamed: "moved away"}[api.EventKind(e.GetKind())]
	if verb == "" {
		verb = "replaced"
	}
	text := fmt.Sprintf("\t%s %s by %s", verb, formatTime(e.GetTime()), escape(e.GetNode()))
	if !strings.HasSuffix(asked, "/"+string(r.GetPath())) {
		text += "\t" + escape(r.GetPath())
	}
	return text
}

type historyRangeJSON struct {
	Since      time.Time  `json:"since"`
	CutAt      *time.Time `json:"cut_short_at"`
	CutThrough *time.Time `json:"cut_through"`
}

func historyRangeToJSON(v *control.Volume) historyRangeJSON {
	out := historyRangeJSON{Since: jsonTime(v.GetHistorySince())}
	if v.GetHistoryCutAt() != 0 {
		out.CutAt, out.CutThrough = new(jsonTime(v.GetHistoryCutAt())), new(jsonTime(v.GetHistoryCutThrough()))
	}
	return out
}

func (l *lines) addHistoryRange(v *control.Volume) {
	// Rounded up, so that a restore takes the time as it is printed.
	const nearlySecond = int64(time.Second - 1)
	text := "goes back to " + formatTime(v.GetHistorySince()+nearlySecond)
	if v.GetHistoryCutAt() != 0 {
		text += fmt.Sprintf(", but was cut short for lack of room on %s: it lacks some of what went before %s",
			formatTime(v.GetHistoryCutAt()), formatTime(v.GetHistoryCutThrough()+nearlySecond))
	}
	l.add(v.GetHistorySince() != 0, "history", text)
}
