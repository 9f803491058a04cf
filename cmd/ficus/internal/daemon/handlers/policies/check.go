package policies

import (
	"context"
	"slices"
	"strings"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/proof"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/reconcile"
	"ficus/reconcile/safety"
	"ficus/volume/policy"
)

// maxNamedFiles is how many files at risk a check names.
const maxNamedFiles = 20

// risks adds up what could be lost.
type risks struct {
	*control.Risks
	at volumes.Location
}

func newRisks(at volumes.Location) risks {
	return risks{&control.Risks{Files: &control.Tally{}, TooFew: &control.Tally{}, Late: &control.Tally{}, OnlyHere: &control.Tally{}, Local: &control.Tally{}, Earlier: &control.Tally{}}, at}
}

func (r risks) add(c reconcile.Copies) {
	onlyHere := c.OnlyHere && !c.Local
	for tally, counts := range map[*control.Tally]bool{r.Files: true, r.TooFew: c.TooFew, r.Late: c.Late, r.OnlyHere: onlyHere, r.Local: c.Local} {
		if counts {
			tally.Files, tally.Bytes = tally.Files+1, tally.Bytes+c.Bytes
		}
	}
	if (c.TooFew || onlyHere) && len(r.Named) < maxNamedFiles {
		r.Named = append(r.Named, &control.FileCopies{
			Path: []byte(r.at.At(c.Path).String()), Confirmed: r.at.MemberNames(c.Confirmed), Awaited: r.at.MemberNames(c.Awaited),
			TooFew: c.TooFew, Late: c.Late, OnlyHere: onlyHere,
		})
	}
}

func (h PolicyHandler) CheckPolicy(ctx context.Context, target *control.Target) (*control.PolicyChecks, error) {
	scope, err := h.Volumes.Scope(target)
	if err != nil {
		return nil, err
	}
	checks := &control.PolicyChecks{}
	for _, at := range scope {
		// A list of all volumes already has an entry for each stored graft.
		check, err := h.checkPolicy(ctx, at, len(scope) == 1)
		if err != nil {
			return nil, err
		}
		checks.Checks = append(checks.Checks, check)
	}
	return checks, nil
}

func (h PolicyHandler) checkPolicy(ctx context.Context, l volumes.Location, deep bool) (*control.PolicyCheck, error) {
	// For a name that is not taken, it says what would apply.
	place, stat, err := l.Find()
	if err != nil && place.Name == "" {
		return nil, err
	}
	plan, found := l.Replicator.Plan(), newRisks(l)
	check := &control.PolicyCheck{Path: []byte(l.String()), Folder: stat.Kind == api.KindDir, Exists: err == nil, Risks: found.Risks}
	if err := explainPolicy(l, check, plan, place); err != nil || !check.GetExists() {
		return check, err
	}
	check.IsLocal = l.Replica.IsLocal(stat.ID)
	scope := []volumes.Location{l}
	if deep {
		if scope, err = h.Volumes.All().WithGrafts(scope); err != nil {
			return nil, err
		}
	}
	for i, in := range scope {
		top := api.Root
		if i == 0 {
			top = stat.ID
		}
		census, err := count(ctx, proof.AskConnected(h.Mesh, in.Volume), risks{found.Risks, in}, top, check)
		if err != nil {
			return nil, in.WrapError(err)
		}
		if i > 0 {
			check.Grafts = append(check.Grafts, &control.GraftHolders{Path: []byte(in.Dir()), Nodes: in.MemberNames(census.Holders), Stored: true})
		}
		check.LastAnswers = append(check.LastAnswers, lastAnswers(h.Mesh, in.Volume, census)...)
	}
	remote, err := remoteGrafts(h.Volumes.Grafts, l)
	for _, p := range remote {
		check.Grafts = append(check.Grafts, listedHolders(l, p))
	}
	check.LastAnswers = oldestOfEach(check.GetLastAnswers())
	sortPolicies(check.GetBelow())
	return check, err
}

// count adds one volume's files to a check.
func count(ctx context.Context, q proof.Query, found risks, top api.ObjectID, check *control.PolicyCheck) (*safety.Census, error) {
	l, used := found.at, map[api.PolicyID]bool{}
	census, err := safety.Count(ctx, q.Volume, top, func(c reconcile.Copies) {
		found.add(c)
		if used[c.Rule.Policy] = true; !check.GetFolder() {
			check.Confirmed, check.Awaited = l.MemberNames(c.Confirmed), l.MemberNames(c.Awaited)
		}
	})
	if err != nil {
		return nil, err
	}
	found.Earlier.Files, found.Earlier.Bytes = found.Earlier.Files+census.Earlier.Count, found.Earlier.Bytes+census.Earlier.Bytes
	for _, e := range l.Replicator.Plan().Entries {
		if used[e.ID] && check.GetFolder() {
			check.Below = append(check.Below, policyOf(l, e))
		}
	}
	return census, nil
}

// explainPolicy says which policies match a place, and which of them win.
func explainPolicy(at volumes.Location, check *control.PolicyCheck, plan *policy.Plan, place api.Place) error {
	if place.IsZero() {
		return nil
	}
	steps, err := at.Replica.Steps(place, check.GetFolder())
	describe := func(m policy.Match) *control.PolicyMatch {
		if m.Entry == nil {
			return nil
		}
		names := strings.Split(at.Path, "/")
		return &control.PolicyMatch{Policy: policyOf(at, m.Entry), Pattern: []byte(m.Pattern.Text), Matched: []byte(strings.Join(names[m.From:m.To+1], "/"))}
	}
	placing, local := plan.Find(steps)
	check.Placing, check.Local = describe(placing), describe(local)
	seen := []*policy.Entry{placing.Entry, local.Entry}
	for _, m := range slices.Backward(plan.Matches(steps)) {
		if !slices.Contains(seen, m.Entry) {
			seen, check.Outranked = append(seen, m.Entry), append(check.Outranked, describe(m))
		}
	}
	return err
}
