package daemon

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/reconcile"
	"ficus/reconcile/safety"
	"ficus/volume"
	"ficus/volume/policy"
)

// maxNamedFiles is how many files at risk a check names.
const maxNamedFiles = 20

// folderOf returns where a policy's folder is, or else was when the policy was set.
func (v *Volume) folderOf(e *policy.Entry) (path string, removed bool) {
	if e.Folder == api.Root {
		return "", false
	}
	if path, err := v.replica.PathOf(e.Folder); err == nil {
		return path, false
	}
	return e.Path, true
}

func (v *Volume) names(ids []api.MemberID) (names [][]byte) {
	for _, id := range ids {
		member, _ := volume.Lookup(v.replica, id)
		names = append(names, []byte(member.Name))
	}
	return names
}

func (l location) policyOf(e *policy.Entry) *control.Policy {
	path, removed := l.folderOf(e)
	return &control.Policy{
		Dir: []byte(location{l.Volume, path, l.site}.String()), Removed: removed, Rule: e.Encode(),
		Holders: l.names(e.Holders), Lost: l.names(e.Lost()), Unmet: toBytes(e.Unmet),
	}
}

// findPolicies returns the policies for a pattern at a location. A folder that was
// removed and made again may have several.
func (l location) findPolicies(wanted *policy.Policy) []*policy.Entry {
	return slices.DeleteFunc(slices.Clone(l.replicator.Plan().Entries), func(e *policy.Entry) bool {
		path, _ := l.folderOf(e)
		return path != l.path || e.Name != wanted.Name || len(e.List) > 0 != (len(wanted.List) > 0)
	})
}

func (d *daemon) SetPolicy(ctx context.Context, request *control.SetPolicyRequest) (*control.Policy, error) {
	at, err := d.locate(request.GetTarget())
	if err != nil {
		return nil, err
	}
	defer at.RefreshMounts()
	p := policy.Decode(request.GetRule())
	old := at.findPolicies(&p)
	if request.GetRemove() && len(old) == 0 {
		return nil, fmt.Errorf("%q has no policy for %q; `ficus policy list` shows them", at, p.Name)
	}
	if !request.GetRemove() {
		_, stat, err := at.Find()
		switch {
		case err != nil:
			return nil, err
		case stat.Kind != api.KindDir:
			return nil, at.WrapError(api.ErrNotDir)
		case at.replica.IsLocal(stat.ID):
			return nil, fmt.Errorf("%q is local, and so is all in it; `ficus policy check` says why", at)
		}
		if _, strict, err := at.strict.Charter(stat.ID); err != nil {
			return nil, err
		} else if strict && p.Local {
			return nil, fmt.Errorf("%q is strict, and nothing in a strict folder is local; `ficus strict off` ends that", at)
		}
		p.Folder, p.Path = stat.ID, at.path
		if err := at.replicator.SetPolicy(ctx, p); err != nil {
			return nil, err
		}
	}
	for _, e := range old {
		if e.Folder != p.Folder {
			if err := at.replicator.RemovePolicy(e.ID); err != nil {
				return nil, err
			}
		}
	}
	if e := at.replicator.Plan().Entry(p.ID()); e != nil {
		return at.policyOf(e), nil
	}
	return &control.Policy{}, nil
}

func (d *daemon) Policies(_ context.Context, target *control.Target) (*control.PolicyList, error) {
	scope, err := d.scope(target)
	if err != nil {
		return nil, err
	}
	list := &control.PolicyList{}
	for _, at := range scope {
		for _, e := range at.replicator.Plan().Entries {
			// Those of the folders above are inherited.
			if path, _ := at.folderOf(e); at.covers(path) || (location{path: path}).covers(at.path) {
				list.Policies = append(list.Policies, at.policyOf(e))
			}
		}
	}
	sortPolicies(list.GetPolicies())
	return list, nil
}

func sortPolicies(policies []*control.Policy) {
	slices.SortFunc(policies, func(a, b *control.Policy) int {
		return cmp.Or(slices.Compare(a.GetDir(), b.GetDir()), slices.Compare(a.GetRule().GetName(), b.GetRule().GetName()))
	})
}

// risks adds up what could be lost.
type risks struct {
	*control.Risks
	at location
}

func newRisks(at location) risks {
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
			Path: []byte(location{r.at.Volume, c.Path, r.at.site}.String()), Confirmed: r.at.names(c.Confirmed), Awaited: r.at.names(c.Awaited),
			TooFew: c.TooFew, Late: c.Late, OnlyHere: onlyHere,
		})
	}
}

func (d *daemon) CheckPolicy(ctx context.Context, target *control.Target) (*control.PolicyChecks, error) {
	scope, err := d.scope(target)
	if err != nil {
		return nil, err
	}
	checks := &control.PolicyChecks{}
	for _, at := range scope {
		// A list of all volumes has each stored graft by itself.
		check, err := d.checkPolicy(ctx, at, len(scope) == 1)
		if err != nil {
			return nil, err
		}
		checks.Checks = append(checks.Checks, check)
	}
	return checks, nil
}

func (d *daemon) checkPolicy(ctx context.Context, l location, deep bool) (*control.PolicyCheck, error) {
	// For a name that is not taken, it says what would apply.
	place, stat, err := l.Find()
	if err != nil && place.Name == "" {
		return nil, err
	}
	plan, found := l.replicator.Plan(), newRisks(l)
	check := &control.PolicyCheck{Path: []byte(l.String()), Folder: stat.Kind == api.KindDir, Exists: err == nil, Risks: found.Risks}
	if err := l.explainPolicy(check, plan, place); err != nil || !check.GetExists() {
		return check, err
	}
	check.IsLocal = l.replica.IsLocal(stat.ID)
	scope := []location{l}
	if deep {
		if scope, err = withGrafts(d.All(), scope); err != nil {
			return nil, err
		}
	}
	for i, in := range scope {
		top := api.Root
		if i == 0 {
			top = stat.ID
		}
		census, err := count(ctx, AskConnected(d.mesh, in.Volume), risks{found.Risks, in}, top, check)
		if err != nil {
			return nil, in.WrapError(err)
		}
		if i > 0 {
			check.Grafts = append(check.Grafts, &control.GraftHolders{Path: []byte(in.dir()), Nodes: in.names(census.Holders), Stored: true})
		}
		check.LastAnswers = append(check.LastAnswers, lastAnswers(d.mesh, in.Volume, census)...)
	}
	remote, err := remoteGrafts(d.grafts, l)
	for _, p := range remote {
		check.Grafts = append(check.Grafts, listedHolders(l, p))
	}
	check.LastAnswers = oldestOfEach(check.GetLastAnswers())
	sortPolicies(check.GetBelow())
	return check, err
}

// count adds one volume's files to a check.
func count(ctx context.Context, q Query, found risks, top api.ObjectID, check *control.PolicyCheck) (*safety.Census, error) {
	l, used := found.at, map[api.PolicyID]bool{}
	census, err := safety.Count(ctx, q.Volume, top, func(c reconcile.Copies) {
		found.add(c)
		if used[c.Rule.Policy] = true; !check.GetFolder() {
			check.Confirmed, check.Awaited = l.names(c.Confirmed), l.names(c.Awaited)
		}
	})
	if err != nil {
		return nil, err
	}
	found.Earlier.Files, found.Earlier.Bytes = found.Earlier.Files+census.Earlier.Count, found.Earlier.Bytes+census.Earlier.Bytes
	for _, e := range l.replicator.Plan().Entries {
		if used[e.ID] && check.GetFolder() {
			check.Below = append(check.Below, l.policyOf(e))
		}
	}
	return census, nil
}

// explainPolicy says which policies are for a place, and which of them win.
func (l location) explainPolicy(check *control.PolicyCheck, plan *policy.Plan, place api.Place) error {
	if place.IsZero() {
		return nil
	}
	steps, err := l.replica.Steps(place, check.GetFolder())
	describe := func(m policy.Match) *control.PolicyMatch {
		if m.Entry == nil {
			return nil
		}
		names := strings.Split(l.path, "/")
		return &control.PolicyMatch{Policy: l.policyOf(m.Entry), Pattern: []byte(m.Pattern.Text), Matched: []byte(strings.Join(names[m.From:m.To+1], "/"))}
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

// describePolicies adds to a volume's status what its policies leave at risk.
func describePolicies(vol *Volume, v *control.Volume) error {
	found := newRisks(location{Volume: vol})
	whole, err := vol.replicator.Glimpse(func(c reconcile.Copies) {
		c.TooFew = len(c.Awaited) > 0 // a policy that cannot be met is listed as a whole
		found.add(c)
	})
	v.TooFew, v.Late, v.AtLeast = found.GetTooFew().GetFiles(), found.GetLate().GetFiles(), !whole
	for _, e := range vol.replicator.Plan().Entries {
		if v.Policies++; len(e.Unmet) > 0 {
			v.Unmet = append(v.Unmet, found.at.policyOf(e))
		}
	}
	return err
}
