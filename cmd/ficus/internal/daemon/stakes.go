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

// namedStakes is how many paths a refusal names of each sort.
const namedStakes = 3

// stakes puts a verdict into words: each thing at stake, with its way out.
type stakes struct {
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
	for _, path := range paths[:min(len(paths), namedStakes)] {
		quoted = append(quoted, strconv.Quote(string(path)))
	}
	if len(paths) > namedStakes {
		quoted = append(quoted, "and more")
	}
	return strings.Join(quoted, ", ")
}

func (s stakes) name(t safety.Tally, noun string) string {
	return fmt.Sprintf("%s (%s)", counted(t.Count, noun), listed(t.Paths))
}

// others lists the active members but this one.
func (s stakes) others() []api.Member {
	return slices.DeleteFunc(slices.Clone(s.at.replica.Members()), func(m api.Member) bool { return m.Retired || m.ID == s.at.replica.Self() })
}

// missed lists the members that did not answer, and could have made a difference.
func (s stakes) missed() (reasons []string, away bool) {
	lags, names := s.at.replicator.Lags(), map[string][]string{}
	for id, why := range s.Silent {
		member, _ := volume.Lookup(s.at.replica, id)
		if !lags[id].OnDemand || s.LastWriter && !member.ReadOnly {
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
func (s stakes) shared() (lines []string) {
	add := func(when bool, format string, args ...any) {
		if when {
			lines = append(lines, fmt.Sprintf(format, args...))
		}
	}
	missed, _ := s.missed()
	alone := len(s.others()) == 0
	add(s.Files.Count > 0, "no other full replica can read %s", s.name(s.Files, "file"))
	add(s.Files.Count == 0 && s.Changes > 0, "no other full replica is known to have %s", counted(s.Changes, "change"))
	add(s.Files.Count > 0 && len(s.FullReplicas) > 0, "`ficus sync` says what does not arrive, and `ficus fsck` on each node what is damaged")
	add(s.Earlier.Count > 0 && len(s.FullReplicas) > 0, "no other node took over %s, as it has no room, runs an earlier release, or this member is read-only; "+
		"`ficus cat --version` saves one, and --drop-history gives them up", s.name(s.Earlier, "earlier version"))
	add(s.LastFull && alone, "%v; add a member with `ficus invite`, or with `ficus pin` if it is a graft", mesh.ErrOnlyCopy)
	add(s.LastFull && !alone && len(missed) == 0, "%s is the last full replica, and all other members are on demand; have a node join without --on-demand first", s.who)
	add(s.LastFull && len(missed) > 0, "%s is the only full replica that is known to work", s.who)
	add(s.LastWriter && len(s.FullReplicas) > 0, "without %s, no member in reach may write or admit a writer; invite one first", s.who)
	for _, path := range s.Strict {
		add(true, "without %s, the strict folder %q has no majority; first change its voters with `ficus strict on --voters`, or run `ficus strict off`",
			s.who, location{s.at.share, path, s.at.site})
	}
	return lines
}

func (s stakes) local() (lines []string) {
	if s.Local.Count > 0 {
		lines = append(lines, s.name(s.Local, "file"))
	}
	if s.LocalEarlier.Count > 0 {
		lines = append(lines, s.name(s.LocalEarlier, "earlier version"))
	}
	if len(lines) == 0 {
		return nil
	}
	return []string{strings.Join(lines, " and ") + " never left this node, being local by policy; copy out what you need, and give --drop-local"}
}

// refusal is nil if there are no lines. Its kind says whether a member's return could help.
func (s stakes) refusal(lines []string) error {
	if len(lines) == 0 {
		return nil
	}
	var kind api.Error
	if missed, away := s.missed(); s.Shared() {
		if lines = append(lines, missed...); away {
			kind = api.ErrUnreachable
		}
	}
	return explained{s.at.title() + ": " + strings.Join(lines, "; "), kind}
}

// title names a volume in a message.
func (l location) title() string {
	if l.dir() == "" {
		return "volume " + l.replica.Volume().String()
	}
	return strconv.Quote(l.dir())
}
