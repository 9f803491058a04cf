package daemon

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"ficus/api"
	"ficus/reconcile/mesh"
	"ficus/reconcile/safety"
	"ficus/volume"
)

// maxListed is how many paths a refusal names of each sort.
const maxListed = 3

// Explanation puts a verdict into words: each thing at stake, with its way out.
type Explanation struct {
	*safety.Verdict
	at location
	// who is the member that goes.
	who string
}

func counted(n int64, noun string) string {
	return humanize.Comma(n) + " " + english.PluralWord(int(min(n, 2)), noun, "")
}

// listed quotes the first few of some paths.
func listed[Path string | []byte](paths []Path) string {
	var quoted []string
	for _, path := range paths[:min(len(paths), maxListed)] {
		quoted = append(quoted, strconv.Quote(string(path)))
	}
	if len(paths) > maxListed {
		quoted = append(quoted, "and more")
	}
	return strings.Join(quoted, ", ")
}

func (e Explanation) name(t safety.Tally, noun string) string {
	return fmt.Sprintf("%s (%s)", counted(t.Count, noun), listed(t.Paths))
}

// others lists the active members but this one.
func (e Explanation) others() []api.Member {
	return slices.DeleteFunc(slices.Clone(e.at.replica.Members()), func(m api.Member) bool { return m.Retired || m.ID == e.at.replica.Self() })
}

// missed lists the members that did not answer, and could have made a difference.
func (e Explanation) missed() (reasons []string, away bool) {
	lags, names := e.at.replicator.Lags(), map[string][]string{}
	for id, why := range e.Silent {
		member, _ := volume.Lookup(e.at.replica, id)
		if !lags[id].OnDemand || e.LastWriter && !member.ReadOnly {
			names[why.Error()], away = append(names[why.Error()], member.Name), away || errors.Is(why, api.ErrUnreachable)
		}
	}
	for why, nodes := range names {
		reasons = append(reasons, fmt.Sprintf("%s did not answer: %s", strings.Join(slices.Sorted(slices.Values(nodes)), ", "), why))
	}
	slices.Sort(reasons)
	return reasons, away
}

// shared lists all but what is local.
func (e Explanation) shared() (lines []string) {
	add := func(when bool, format string, args ...any) {
		if when {
			lines = append(lines, fmt.Sprintf(format, args...))
		}
	}
	missed, _ := e.missed()
	alone := len(e.others()) == 0
	add(e.Files.Count > 0, "no other full replica can read %s", e.name(e.Files, "file"))
	add(e.Files.Count == 0 && e.Changes > 0, "no other full replica is known to have %s", counted(e.Changes, "change"))
	add(e.Files.Count > 0 && len(e.FullReplicas) > 0, "`ficus sync` says what does not arrive, and `ficus fsck` on each node what is damaged")
	add(e.Earlier.Count > 0 && len(e.FullReplicas) > 0, "no other node took over %s, as it has no room, runs an earlier release, or this member is read-only; "+
		"`ficus cat --version` saves one, and --drop-history gives them up", e.name(e.Earlier, "earlier version"))
	add(e.LastFull && alone, "%v; add a member with `ficus invite`, or with `ficus pin` if it is a graft", mesh.ErrOnlyCopy)
	add(e.LastFull && !alone && len(missed) == 0, "%s is the last full replica, and all other members are on demand; have a node join without --on-demand first", e.who)
	add(e.LastFull && len(missed) > 0, "%s is the only full replica that is known to work", e.who)
	add(e.LastWriter && len(e.FullReplicas) > 0, "without %s, no member in reach may write or admit a writer; invite one first", e.who)
	for _, path := range e.Strict {
		add(true, "without %s, the strict folder %q has no majority; first change its voters with `ficus strict on --voters`, or run `ficus strict off`",
			e.who, location{e.at.Volume, path, e.at.site})
	}
	return lines
}

func (e Explanation) local() (lines []string) {
	if e.Local.Count > 0 {
		lines = append(lines, e.name(e.Local, "file"))
	}
	if e.LocalEarlier.Count > 0 {
		lines = append(lines, e.name(e.LocalEarlier, "earlier version"))
	}
	if len(lines) == 0 {
		return nil
	}
	return []string{strings.Join(lines, " and ") + " never left this node, being local by policy; copy out what you need, and give --drop-local"}
}

// refusal is nil if there are no lines. Its kind says whether a member's return could help.
func (e Explanation) refusal(lines []string) error {
	if len(lines) == 0 {
		return nil
	}
	var kind api.Error
	if missed, away := e.missed(); e.Shared() {
		if lines = append(lines, missed...); away {
			kind = api.ErrUnreachable
		}
	}
	return explained{e.at.title() + ": " + strings.Join(lines, "; "), kind}
}

// title names a volume in a message.
func (l location) title() string {
	if l.dir() == "" {
		return "volume " + l.replica.Volume().String()
	}
	return strconv.Quote(l.dir())
}
