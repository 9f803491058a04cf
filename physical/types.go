package physical

import (
	"context"

	"ficus/api"
	"ficus/physical/internal/content"
	"ficus/physical/internal/core"
	"ficus/physical/internal/exchange"
	"ficus/physical/internal/fetch"
	"ficus/physical/internal/fsck"
	"ficus/physical/internal/history"
	"ficus/physical/internal/inventory"
	"ficus/physical/internal/layout"
	"ficus/physical/internal/ondemand"
	"ficus/physical/internal/rebuild"
	"ficus/physical/internal/restore"
	"ficus/physical/internal/settings"
	"ficus/physical/internal/tree/view"
)

// Each of these is documented in the internal package that it comes from.
type (
	Options     = core.Options
	Hooks       = core.Hooks
	Status      = core.Status
	Placed      = core.Placed
	Touch       = core.Touch
	Whereabouts = view.Location

	Fetch   = fetch.Func
	Content = fetch.Content

	Snapshot = exchange.Snapshot
	Stage    = exchange.Stage
	Intake   = exchange.Intake
	Merge    = exchange.Merge

	Revision  = history.Revision
	Reach     = history.Reach
	Retention = settings.Retention
	Restoring = restore.Request
	Removal   = restore.Removal

	Inventory   = inventory.Inventory
	Item        = inventory.Item
	ItemVersion = inventory.ItemVersion
	Claim       = inventory.Claim

	Holding  = ondemand.Holding
	Safe     = ondemand.Safe
	Eviction = ondemand.Eviction
	Refusal  = ondemand.Refusal
	Reason   = ondemand.Reason

	Findings = fsck.Findings
	Problem  = fsck.Problem
	Rebuilt  = rebuild.Rebuilt
	Salvaged = rebuild.Salvaged
)

// The reasons for which a file is not evicted.
const (
	Pinned       = ondemand.Pinned
	Assigned     = ondemand.Assigned
	Surplus      = ondemand.Surplus
	Opened       = ondemand.Opened
	Unsent       = ondemand.Unsent
	ConflictCopy = ondemand.ConflictCopy
	LastCopy     = ondemand.LastCopy
)

// Format is the version of the store that this release reads and writes.
const Format = layout.Format

// AdmissionKey is the attribute of a member that its inviter signed.
const AdmissionKey = view.MemberAdmission

// MemberOf reads an object of api.KindMember.
func MemberOf(object *api.Object) api.Member { return view.MemberOf(object) }

// Roots lists the root blobs of a version's content trees.
func Roots(version *api.Content) []api.BlobID { return fetch.Roots(version) }

// Probe fetches whole versions from a source that cannot Verify, and checks them. It stores
// nothing, and returns a test for the roots that came complete.
func Probe(ctx context.Context, refs []api.Ref, from Fetch) (func(api.BlobID) bool, error) {
	return content.Probe(ctx, refs, from)
}

// Freeze returns the bytes of a replica's open file as they are now, whatever is written to it
// later. It returns nil if it cannot, as for a file that is not stored here.
func Freeze(file api.File) (frozen *Content, size int64) { return core.Freeze(file) }

// RunStart returns when the latest run of some removals began. There must be at least one.
func RunStart(removals []Removal) api.Time { return restore.RunStart(removals) }
