package proof

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"ficus/api"
	"ficus/cmd/ficus/internal/daemon/rpc"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/cmd/ficus/internal/text"
	"ficus/reconcile/mesh"
	"ficus/reconcile/safety"
	"ficus/volume"
)

// Explanation puts a verdict into words: what would be lost, and what the user can do about it.
type Explanation struct {
	*safety.Verdict
	At volumes.Location
	// Who names the member that would go.
	Who string
}

func describe(t safety.Tally, noun string) string {
	return fmt.Sprintf("%s (%s)", text.Count(t.Count, noun), text.List(t.Paths))
}

// unanswered lists the members that did not answer and could have made a difference, and reports
// whether one of them is unreachable.
func (e Explanation) unanswered() (reasons []string, away bool) {
	lags, names := e.At.Replicator.Lags(), map[string][]string{}
	for id, why := range e.Silent {
		member, _ := volume.Lookup(e.At.Replica, id)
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

// Losses lists all that would be lost, except local files. Commands refuse by these lines, so
// a field of the verdict that has none here does not stop them.
func (e Explanation) Losses() (lines []string) {
	add := func(when bool, format string, args ...any) {
		if when {
			lines = append(lines, fmt.Sprintf(format, args...))
		}
	}
	unanswered, _ := e.unanswered()
	alone := !e.At.HasPeers()
	add(e.Files.Count > 0, "no other full replica can read %s", describe(e.Files, "file"))
	add(e.Files.Count == 0 && e.Changes > 0, "no other full replica is known to have %s", text.Count(e.Changes, "change"))
	add(e.Files.Count > 0 && len(e.FullReplicas) > 0, "`ficus sync` says what does not arrive, and `ficus fsck` on each node what is damaged")
	add(e.Earlier.Count > 0 && len(e.FullReplicas) > 0, "no other node took over %s, as it has no room, runs an earlier release, or this member is read-only; "+
		"`ficus cat --version` saves one, and --drop-history gives them up", describe(e.Earlier, "earlier version"))
	add(e.LastFull && alone, "%v; add a member with `ficus invite`, or with `ficus pin` if it is a graft", mesh.ErrOnlyCopy)
	add(e.LastFull && !alone && len(unanswered) == 0, "%s is the last full replica, and all other members are on demand; have a node join without --on-demand first", e.Who)
	add(e.LastFull && len(unanswered) > 0, "%s is the only full replica that is known to work", e.Who)
	add(e.LastWriter && len(e.FullReplicas) > 0, "without %s, no member in reach may write or admit a writer; invite one first", e.Who)
	for _, path := range e.Strict {
		add(true, "without %s, the strict folder %q has no majority; first change its voters with `ficus strict on --voters`, or run `ficus strict off`",
			e.Who, e.At.At(path))
	}
	return lines
}

// LocalLosses lists what a policy has kept from ever leaving this node.
func (e Explanation) LocalLosses() (lines []string) {
	if e.Local.Count > 0 {
		lines = append(lines, describe(e.Local, "file"))
	}
	if e.LocalEarlier.Count > 0 {
		lines = append(lines, describe(e.LocalEarlier, "earlier version"))
	}
	if locals := e.At.Replica.Status().Locals; lines == nil && locals > 0 {
		lines = []string{text.Count(locals, "item")}
	} else if lines == nil {
		return nil
	}
	return []string{strings.Join(lines, " and ") + " never left this node, being local by policy; copy out what you need, and give --drop-local"}
}

// Refusal joins some losses into an error, or returns nil if there are none. The error is an
// api.ErrUnreachable if an absent member's return could help.
func (e Explanation) Refusal(lines []string) error {
	if len(lines) == 0 {
		return nil
	}
	var kind api.Error
	if unanswered, away := e.unanswered(); e.Shared() {
		if lines = append(lines, unanswered...); away {
			kind = api.ErrUnreachable
		}
	}
	return rpc.Error(kind, e.At.Title()+": "+strings.Join(lines, "; "))
}
