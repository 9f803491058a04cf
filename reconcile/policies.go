package reconcile

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical"
	"ficus/volume/policy"
)

// Plan returns the volume's policies, which may be none.
func (r *Replicator) Plan() *policy.Plan {
	if plan, ok := r.replica.Placement().(*policy.Plan); ok {
		return plan
	}
	return &policy.Plan{}
}

// SetPolicy puts a policy in place of any for the same folder and pattern, and picks
// its holders.
func (r *Replicator) SetPolicy(ctx context.Context, p policy.Policy) error {
	if err := p.Check(); err != nil {
		return err
	}
	if plan := r.Plan(); len(plan.Entries) >= policy.MaxPolicies && plan.Entry(p.ID()) == nil {
		return fmt.Errorf("%w: a volume has at most %d policies", api.ErrTooBig, policy.MaxPolicies)
	}
	changes := p.Set()
	if p.Local {
		return r.replica.SetLedger(changes)
	}
	ledger, _ := r.replica.Rules()
	ledger = maps.Clone(ledger)
	for key, value := range changes {
		ledger[key] = api.LedgerEntry{Value: value}
	}
	plan := policy.NewPlan(r.Self(), r.Members(), ledger)
	var bytes int64
	entry := plan.Entry(p.ID())
	err := r.replica.Survey(ctx, p.Folder, func(file *physical.Placed) {
		if !file.Local && entry.Covers(strings.TrimPrefix(file.Path, p.Path+"/")) {
			bytes += file.Bytes
		}
	})
	if err != nil {
		return err
	}
	maps.Copy(changes, plan.Assign(p.ID(), bytes))
	return r.replica.SetLedger(changes)
}

// RemovePolicy ends a policy. Its copies stay until their room is needed.
func (r *Replicator) RemovePolicy(id api.PolicyID) error {
	return r.replica.SetLedger(policy.Remove(id))
}

// surveyUnder visits the files that some policies place.
func (r *Replicator) surveyUnder(ctx context.Context, ids []api.PolicyID, visit func(*physical.Placed)) (err error) {
	for _, e := range r.Plan().Entries {
		if err == nil && slices.Contains(ids, e.ID) {
			err = r.replica.Survey(ctx, e.Folder, func(file *physical.Placed) {
				if file.Rule.Policy == e.ID {
					visit(file)
				}
			})
		}
	}
	return err
}

func (r *Replicator) bytesUnder(ctx context.Context, ids ...api.PolicyID) (bytes int64, err error) {
	err = r.surveyUnder(ctx, ids, func(file *physical.Placed) { bytes += file.Bytes })
	return bytes, err
}

func (r *Replicator) profile() api.Profile {
	if i := slices.IndexFunc(r.Members(), func(m api.Member) bool { return m.ID == r.Self() }); i >= 0 {
		return r.Members()[i].Profile
	}
	return api.Profile{}
}

// refuse records that a policy's files do not fit here, so that another holder is chosen.
func (r *Replicator) refuse(id api.PolicyID) error {
	return r.replica.SetProfile(func(p *api.Profile) {
		if !slices.Contains(p.Refuses, id) {
			p.Refuses = append(slices.Clip(p.Refuses), id)
		}
	})
}

// RetryRefused withdraws the refusals of policies that would fit by now, or no longer exist.
func (r *Replicator) RetryRefused(ctx context.Context) error {
	profile := r.profile()
	if len(profile.Refuses) == 0 {
		return nil
	}
	held, _ := r.Plan().Held()
	used, err := r.bytesUnder(ctx, held...)
	if err != nil {
		return err
	}
	space, err := r.replica.Space()
	if err != nil {
		return err
	}
	var accepted []api.PolicyID
	for _, id := range profile.Refuses {
		bytes, err := r.bytesUnder(ctx, id)
		if err != nil {
			return err
		}
		if bytes <= space.Free && (!profile.Limited || used+bytes <= profile.Quota) || r.Plan().Entry(id) == nil {
			accepted, used = append(accepted, id), used+bytes
		}
	}
	return r.replica.SetProfile(func(p *api.Profile) {
		p.Refuses = slices.DeleteFunc(slices.Clone(p.Refuses), func(id api.PolicyID) bool { return slices.Contains(accepted, id) })
	})
}
