package volumecmd

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/commands/policycmd"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon"
	"ficus/cmd/ficus/internal/text"
	"ficus/physical"
)

type statusJSON struct {
	Node      string       `json:"node"`
	Online    bool         `json:"online"`
	PID       int64        `json:"pid"`
	Addresses []string     `json:"addresses"`
	Volumes   []volumeJSON `json:"volumes"`
}

type volumeJSON struct {
	ID         string                 `json:"id"`
	Mount      string                 `json:"mount"`
	Mounted    bool                   `json:"mounted"`
	Problem    string                 `json:"problem,omitempty"`
	ReadOnly   bool                   `json:"read_only"`
	Retired    bool                   `json:"retired"`
	Conflicts  int64                  `json:"conflicts"`
	Tombstones int64                  `json:"tombstones"`
	Unsent     int64                  `json:"unsent"`
	Missing    int64                  `json:"missing"`
	Damaged    int64                  `json:"damaged"`
	Held       []string               `json:"held"`
	NoRoom     []string               `json:"no_room"`
	Stored     int64                  `json:"stored_bytes"`
	Free       int64                  `json:"free_bytes"`
	OnDemand   bool                   `json:"on_demand"`
	Pinned     []string               `json:"pinned"`
	Cached     int64                  `json:"cached_bytes"`
	TooFew     int64                  `json:"too_few_copies"`
	Late       int64                  `json:"late"`
	Unmet      []policycmd.PolicyJSON `json:"unmet_policies"`
	Local      int64                  `json:"local"`
	History    historyRangeJSON       `json:"history"`
	Strict     []policycmd.StrictJSON `json:"strict"`
	Peers      []peerJSON             `json:"peers"`
}

func volumeToJSON(v *control.Volume) volumeJSON {
	return volumeJSON{
		ID: v.GetId(), Mount: string(v.GetMount()), Mounted: v.GetMounted(), Problem: string(v.GetProblem()),
		ReadOnly: v.GetReadOnly(), Retired: v.GetRetired(), Conflicts: v.GetConflicts(), Tombstones: v.GetTombstones(),
		Unsent: v.GetUnsent(), Missing: v.GetMissing(), Held: output.Strings(v.GetHeld()), NoRoom: output.Strings(v.GetNoRoom()), Stored: v.GetStored(), Free: v.GetFree(),
		TooFew: v.GetTooFew(), Late: v.GetLate(), Unmet: output.Map(v.GetUnmet(), policycmd.PolicyToJSON), Local: v.GetLocals(), Strict: output.Map(v.GetStrict(), policycmd.StrictToJSON),
		OnDemand: v.GetOnDemand(), Pinned: output.Map(v.GetPins(), output.Path), Cached: v.GetCached(), Peers: peersToJSON(v),
		History: historyRangeToJSON(v), Damaged: v.GetDamaged(),
	}
}

func Status() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "status", ArgsUsage: "[DIR]", Usage: "show volumes, peers, unsent work, conflicts and space",
		Description: "It never starts the daemon, and fails unless that runs and has mounted its volumes.",
		Flags:       []cli.Flag{cmdline.JSONFlag()},
	}, "ficus status", 0, 1, runStatus)
}

func runStatus(c *cli.Context) error {
	return cmdline.WithRunningDaemon(c, func(client *control.Client) error {
		at, err := cmdline.Target(c, 0)
		if err != nil {
			return err
		}
		if at.GetImplied() {
			at.Path = nil // it is about the whole node
		}
		status, err := client.Status(c.Context, at)
		if err != nil {
			return err
		}
		if c.Bool("json") {
			err = output.PrintJSON(statusJSON{
				Node: status.GetNode(), Online: status.GetOnline(), PID: status.GetPid(),
				Addresses: append([]string{}, status.GetAddresses()...), Volumes: output.Map(status.GetVolumes(), volumeToJSON),
			})
		} else {
			err = printStatus(status)
		}
		for _, v := range status.GetVolumes() {
			if problem := v.GetProblem(); len(problem) > 0 && !v.GetMounted() {
				err = errors.Join(err, fmt.Errorf("%q is not mounted: %s; fix that, then run `ficus mount %s`", v.GetMount(), problem, output.ShellQuote(v.GetMount())))
			} else if len(problem) > 0 {
				err = errors.Join(err, fmt.Errorf("%q: %s", v.GetMount(), problem))
			}
		}
		return err
	}, func(config daemon.Config) error {
		if err := physical.CheckFormat(config.Home); err != nil {
			return err
		}
		return fmt.Errorf("%w; `ficus sync` or `ficus mount DIR` starts it", control.ErrNotRunning)
	})
}

func printStatus(status *control.StatusReply) error {
	out := output.NewTable()
	if status.GetOnline() {
		fmt.Fprintf(out, "%s is online at %s\n", output.Escape(status.GetNode()), strings.Join(status.GetAddresses(), ", "))
	} else {
		fmt.Fprintf(out, "%s is offline; `ficus online` resumes traffic\n", output.Escape(status.GetNode()))
	}
	if len(status.GetVolumes()) == 0 {
		fmt.Fprintln(out, "No volumes yet; `ficus init DIR` makes one.")
	}
	for _, v := range status.GetVolumes() {
		fmt.Fprintf(out, "\n%s\n", cmp.Or(output.Escape(v.GetMount()), "volume "+v.GetId()))
		for _, line := range volumeLines(v) {
			fmt.Fprintf(out, "  %s\t%s\n", line[0], line[1])
		}
	}
	return out.Flush()
}

// volumeLines gives a label and a text for each line.
func volumeLines(v *control.Volume) (l output.Lines) {
	add := l.Add
	state := v.GetId()
	if !v.GetMounted() {
		state += ", not mounted"
	}
	if v.GetReadOnly() {
		state += ", read-only"
	}
	if v.GetOnDemand() {
		state += ", on demand"
	}
	add(true, "volume", state)
	add(v.GetRetired(), "retired", "peers refuse this node; to rejoin, get a new token and run `ficus join TOKEN "+output.ShellQuote(v.GetMount())+"`")
	add(len(v.GetPeers()) == 0 && !v.GetOnDemand(), "peers", "none, so this is the only copy; `ficus invite` adds one")
	add(len(v.GetPeers()) == 0 && v.GetOnDemand(), "peers", "none, so what is not stored here is out of reach")
	for _, p := range v.GetPeers() {
		add(true, "peer", output.Escape(p.GetName())+": "+DescribeContact(p)+", "+describeLag(v, p))
	}
	add(v.GetUnsent() == 0, "unsent", "nothing"+reportAges(v))
	holder := "node"
	if slices.ContainsFunc(v.GetPeers(), (*control.Peer).GetOnDemand) {
		holder = "full replica"
	}
	add(v.GetUnsent() > 0, "unsent", text.Count(v.GetUnsent(), "change")+" on no other "+holder+" yet"+reportAges(v))
	for _, path := range v.GetNoRoom() {
		add(true, "no room", output.Escape(path)+" does not fit the disk, and comes when there is room")
	}
	add(v.GetDamaged() > 0, "damaged", text.Count(v.GetDamaged(), "file")+" cannot be read here; `ficus fsck --repair` asks the peers, and names what is left")
	addPolicyStatus(&l, v)
	for _, f := range v.GetStrict() {
		add(true, "strict", output.Escape(f.GetPath())+": "+policycmd.StrictState(f))
	}
	add(v.GetMissing() > 0, "awaited", "the bytes of "+text.Count(v.GetMissing(), "file"))
	for _, path := range v.GetHeld() {
		add(true, "in use", output.Escape(path)+" stays on its older version until programs let go of it")
	}
	add(v.GetConflicts() == 0, "conflicts", "none")
	add(v.GetConflicts() > 0, "conflicts", humanize.Comma(v.GetConflicts())+"; see `ficus conflicts`")
	add(v.GetTombstones() > 0, "collection", text.Count(v.GetTombstones(), "deleted name")+" kept")
	for _, p := range v.GetPeers() {
		add(p.GetAwaited() && !p.GetConnected(), "", waitAdvice(v, p))
	}
	for _, path := range v.GetPins() {
		add(true, "pinned", output.Escape(output.Path(path)))
	}
	add(v.GetOnDemand(), "cache", output.Size(v.GetCached())+", within a quota of "+output.Size(v.GetQuota()))
	addHistoryRange(&l, v)
	add(true, "space", output.Size(v.GetStored())+" stored, "+output.Size(v.GetFree())+" free")
	return l
}

func addPolicyStatus(l *output.Lines, v *control.Volume) {
	atLeast := ""
	if v.GetAtLeast() {
		atLeast = "at least "
	}
	l.Add(v.GetPolicies() > 0 && v.GetTooFew()+v.GetLate() == 0 && len(v.GetUnmet()) == 0 && !v.GetAtLeast(), "policies", "all met")
	l.Add(v.GetTooFew() > 0, "too few copies", atLeast+text.Count(v.GetTooFew(), "file")+"; see `ficus policy check`")
	l.Add(v.GetLate() > 0, "late", atLeast+text.Count(v.GetLate(), "file"))
	for _, p := range v.GetUnmet() {
		policycmd.AddPolicy(l, "policy", p)
	}
	l.Add(v.GetLocals() > 0, "local", text.Count(v.GetLocals(), "item")+" that never leave this node, by policy")
}

// reportAges says how old the reports behind the count of unsent work are, unless a full replica is up to date.
func reportAges(v *control.Volume) string {
	var dates []string
	for _, p := range v.GetPeers() {
		switch {
		case p.GetOnDemand() || p.GetLastAnswer() == 0:
		case p.GetConnected() && len(p.GetLastError()) == 0 && p.GetLag() == 0:
			return ""
		case !p.GetConnected() || len(p.GetLastError()) > 0:
			dates = append(dates, output.Escape(p.GetName())+" ("+output.Ago(p.GetLastAnswer())+")")
		}
	}
	if len(dates) == 0 {
		return ""
	}
	return ", by the last answer of " + strings.Join(dates, ", ")
}

func waitAdvice(v *control.Volume, p *control.Peer) string {
	return fmt.Sprintf("%s is holding collection back: connect it or, if it is gone for good, run `ficus retire %s %s`",
		output.Escape(p.GetName()), output.ShellQuote(p.GetName()), output.ShellQuote(v.GetMount()))
}

func DescribeContact(p *control.Peer) string {
	switch {
	case p.GetConnected() && len(p.GetLastError()) > 0:
		return "connected, but " + output.Escape(p.GetLastError())
	case p.GetConnected():
		return "connected"
	case p.GetLastContact() == 0:
		return "never in contact"
	}
	return "last contact " + humanize.Time(time.Unix(0, p.GetLastContact()))
}

func describeLag(v *control.Volume, p *control.Peer) string {
	switch {
	case p.GetLag() > 0:
		return text.Count(p.GetLag(), "update") + " behind"
	case p.GetMissing() > 0:
		return "awaits the bytes of " + text.Count(p.GetMissing(), "file")
	case p.GetOnDemand():
		return "has every name, and content on demand"
	case v.GetUnsent() > 0:
		return "has all but the latest writes to open files"
	}
	return "has all that is here"
}

type historyRangeJSON struct {
	Since      time.Time  `json:"since"`
	CutAt      *time.Time `json:"cut_short_at"`
	CutThrough *time.Time `json:"cut_through"`
}

func historyRangeToJSON(v *control.Volume) historyRangeJSON {
	out := historyRangeJSON{Since: output.JSONTime(v.GetHistorySince())}
	if v.GetHistoryCutAt() != 0 {
		out.CutAt, out.CutThrough = new(output.JSONTime(v.GetHistoryCutAt())), new(output.JSONTime(v.GetHistoryCutThrough()))
	}
	return out
}

func addHistoryRange(l *output.Lines, v *control.Volume) {
	// Rounded up, so that a restore takes the time as it is printed.
	const nearlySecond = int64(time.Second - 1)
	text := "goes back to " + output.Time(v.GetHistorySince()+nearlySecond)
	if v.GetHistoryCutAt() != 0 {
		text += fmt.Sprintf(", but was cut short for lack of room on %s: it lacks some of what went before %s",
			output.Time(v.GetHistoryCutAt()), output.Time(v.GetHistoryCutThrough()+nearlySecond))
	}
	l.Add(v.GetHistorySince() != 0, "history", text)
}
