package policy

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/api/pb"
	"ficus/vv"
)

// Entry is a policy, and the holders that the oracle chose for it.
type Entry struct {
	Policy
	ID api.PolicyID
	// Holders are to store its files. The first that can is its leader.
	Holders []api.MemberID
	// Unmet says what is missing, if it cannot be met.
	Unmet []string

	patterns []Pattern
	recorded assignment
}

// Lost lists the members that were replaced for their silence.
func (e *Entry) Lost() []api.MemberID { return e.recorded.lost }

// Plan is all of a volume's policies, as they apply to one member. It is an api.Placement.
type Plan struct {
	// Entries are in the order of their ids.
	Entries []*Entry
	// Stamps covers the policies' records. A member whose knowledge does not cover it may be
	// following older policies.
	Stamps vv.Vector

	self     api.MemberID
	members  []api.Member
	byFolder map[api.ObjectID][]*Entry
	digest   string
}

// Place is the api.Placer.
func Place(self api.MemberID, members []api.Member, ledger api.Ledger) api.Placement {
	if plan := NewPlan(self, members, ledger); len(plan.Entries) > 0 {
		return plan
	}
	return nil
}

// NewPlan leaves out the policies that are malformed, as every node does.
func NewPlan(self api.MemberID, members []api.Member, ledger api.Ledger) *Plan {
	p := &Plan{self: self, members: members, byFolder: map[api.ObjectID][]*Entry{}}
	sum := sha256.New()
	for _, key := range slices.Sorted(maps.Keys(ledger)) {
		var m pb.Policy
		if !strings.HasPrefix(key, policyKey) && !strings.HasPrefix(key, api.UnitPrefix) || proto.Unmarshal([]byte(ledger[key].Value), &m) != nil {
			continue
		}
		e := &Entry{Policy: Decode(&m)}
		if e.ID = e.Policy.ID(); e.Check() != nil || key != e.key() {
			continue
		}
		e.patterns, _ = e.Policy.patterns() // Check has read them
		e.recorded = decodeAssignment(ledger[holdersKey+e.ID.String()].Value)
		p.Entries, p.byFolder[e.Folder] = append(p.Entries, e), append(p.byFolder[e.Folder], e)
		p.Stamps = p.Stamps.With(ledger[key].Stamp)
		fmt.Fprintf(sum, "%q", ledger[key].Value)
	}
	slices.SortFunc(p.Entries, func(a, b *Entry) int { return cmp.Compare(a.ID, b.ID) })
	assign(p.Entries, members)
	held, _ := p.Held()
	fmt.Fprint(sum, held)
	p.digest = string(sum.Sum(nil))
	return p
}

// Entry finds a policy, or returns nil.
func (p *Plan) Entry(id api.PolicyID) *Entry {
	if i, found := slices.BinarySearchFunc(p.Entries, id, func(e *Entry, id api.PolicyID) int { return cmp.Compare(e.ID, id) }); found {
		return p.Entries[i]
	}
	return nil
}

// Digest implements api.Placement.
func (p *Plan) Digest() string { return p.digest }

// Delays implements api.Placement.
func (p *Plan) Delays() bool {
	return slices.ContainsFunc(p.Entries, func(e *Entry) bool { return e.Within > 0 })
}

// Held implements api.Placement.
func (p *Plan) Held() (ids []api.PolicyID, folders []api.ObjectID) {
	for _, e := range p.Entries {
		if slices.Contains(e.Holders, p.self) {
			if ids = append(ids, e.ID); !slices.Contains(folders, e.Folder) {
				folders = append(folders, e.Folder)
			}
		}
	}
	return ids, folders
}

// Rule implements api.Placement.
func (p *Plan) Rule(path []api.Step) api.Rule {
	matches := p.Matches(path)
	placing, local := choose(matches)
	rule := api.Rule{Local: local.Entry != nil}
	rule.Unit, rule.NoUnit = unitRule(matches, path)
	if e := placing.Entry; e != nil {
		rule.Policy, rule.Within, rule.Keep = e.ID, e.Within, slices.Contains(e.Holders, p.self)
	}
	return rule
}
