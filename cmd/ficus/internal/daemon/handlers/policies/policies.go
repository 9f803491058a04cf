// Package policies handles the commands that set replication policies, check them, and say
// which nodes store a path.
package policies

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/proof"
	"ficus/cmd/ficus/internal/daemon/rpc"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/reconcile"
	"ficus/volume/policy"
)

// PolicyHandler answers `ficus policy` and `where`.
type PolicyHandler struct {
	Volumes *volumes.Set
	Mesh    proof.Mesh
}

func (h PolicyHandler) SetPolicy(ctx context.Context, request *control.SetPolicyRequest) (*control.Policy, error) {
	at, err := h.Volumes.Locate(request.GetTarget())
	if err != nil {
		return nil, err
	}
	defer at.RefreshMounts()
	p := policy.Decode(request.GetRule())
	old := findPolicies(at, &p)
	if request.GetRemove() && len(old) == 0 {
		return nil, fmt.Errorf("%q has no policy for %q; `ficus policy list` shows them", at, p.Name)
	}
	if !request.GetRemove() {
		folder, err := at.FindFolder()
		if err != nil {
			return nil, err
		} else if at.Replica.IsLocal(folder) {
			return nil, fmt.Errorf("%q is local, and so is all in it; `ficus policy check` says why", at)
		}
		if _, strict, err := at.Strict.ConfigOf(folder); err != nil {
			return nil, err
		} else if strict && p.Local {
			return nil, fmt.Errorf("%q is strict, and nothing in a strict folder is local; `ficus strict off` ends that", at)
		}
		p.Folder, p.Path = folder, at.Path
		if err := at.Replicator.SetPolicy(ctx, p); err != nil {
			return nil, err
		}
	}
	for _, e := range old {
		if e.Folder != p.Folder && (request.GetRemove() || e.IsAboutUnits() == p.IsAboutUnits()) {
			if err := at.Replicator.RemovePolicy(e.ID); err != nil {
				return nil, err
			}
		}
	}
	if e := at.Replicator.Plan().Entry(p.ID()); e != nil {
		return policyOf(at, e), nil
	}
	return &control.Policy{}, nil
}

func (h PolicyHandler) Policies(_ context.Context, target *control.Target) (*control.PolicyList, error) {
	scope, err := h.Volumes.Scope(target)
	if err != nil {
		return nil, err
	}
	list := &control.PolicyList{}
	for _, at := range scope {
		for _, e := range at.Replicator.Plan().Entries {
			// The policies of the folders above are inherited.
			if path, _ := at.FolderPath(e.Folder, e.Path); at.Covers(path) || at.Under(path) {
				list.Policies = append(list.Policies, policyOf(at, e))
			}
		}
	}
	sortPolicies(list.GetPolicies())
	return list, nil
}

// findPolicies returns the policies for a pattern at a location. A folder that was
// removed and made again may have several.
func findPolicies(at volumes.Location, wanted *policy.Policy) []*policy.Entry {
	return slices.DeleteFunc(slices.Clone(at.Replicator.Plan().Entries), func(e *policy.Entry) bool {
		path, _ := at.FolderPath(e.Folder, e.Path)
		return path != at.Path || e.Name != wanted.Name || len(e.List) > 0 != (len(wanted.List) > 0)
	})
}

func policyOf(at volumes.Location, e *policy.Entry) *control.Policy {
	path, removed := at.FolderPath(e.Folder, e.Path)
	return &control.Policy{
		Dir: []byte(at.At(path).String()), Removed: removed, Rule: e.Encode(),
		Holders: at.MemberNames(e.Holders), Lost: at.MemberNames(e.Lost()), Unmet: rpc.ToBytes(e.Unmet),
	}
}

func sortPolicies(policies []*control.Policy) {
	slices.SortFunc(policies, func(a, b *control.Policy) int {
		return cmp.Or(slices.Compare(a.GetDir(), b.GetDir()), slices.Compare(a.GetRule().GetName(), b.GetRule().GetName()))
	})
}

// AddStatus adds to a volume's status the files and policies that are not met.
func AddStatus(vol *volumes.Volume, v *control.Volume) error {
	found := newRisks(volumes.Location{Volume: vol})
	whole, err := vol.Replicator.ExamineUnconfirmed(func(c reconcile.Copies) {
		c.TooFew = len(c.Awaited) > 0 // a policy that cannot be met is listed as a whole
		found.add(c)
	})
	v.TooFew, v.Late, v.AtLeast = found.GetTooFew().GetFiles(), found.GetLate().GetFiles(), !whole
	for _, e := range vol.Replicator.Plan().Entries {
		if v.Policies++; len(e.Unmet) > 0 {
			v.Unmet = append(v.Unmet, policyOf(found.at, e))
		}
	}
	return err
}
