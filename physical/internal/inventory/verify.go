package inventory

import (
	"context"
	"slices"

	"ficus/api"
	"ficus/physical/internal/fetch"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/fsops"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// Claim is a version that a replica may or may not have.
type Claim struct {
	Object  api.ObjectID
	Version vv.Stamp
	Roots   []api.BlobID
	// Skim skips reading the chunks: it is enough that they lie within their packs and are not
	// known to be damaged.
	Skim bool
}

// Verify reports for each claim whether the replica keeps the version, in the tree or in
// history, and has just read all its bytes. Bytes that only wait to be swept do not count.
func (in Inventory) Verify(ctx context.Context, claims []Claim) ([]bool, error) {
	r := in.replica
	verifier, proven, faults := r.Blobs.Verifier(), make([]bool, len(claims)), false
	for i, claim := range claims {
		ok, err := in.keeps(claim)
		for j := 0; ok && err == nil && j < len(claim.Roots); j++ {
			ok, err = verifier.Readable(ctx, claim.Roots[j], claim.Skim)
			faults = faults || !ok
		}
		if proven[i] = ok; err != nil {
			return nil, err
		}
	}
	if faults && len(r.Blobs.Damaged()) > 0 {
		r.ReportDamage()
	}
	return proven, nil
}

func (in Inventory) keeps(claim Claim) (keeps bool, err error) {
	has := func(c *api.Content) bool { return slices.Equal(fetch.Roots(c), claim.Roots) }
	err = in.replica.View(func(tx *view.Tx) error {
		row := tx.Row(claim.Object)
		keeps = slices.ContainsFunc(row.Known.Siblings(), has) || !row.Private && slices.ContainsFunc(row.Object().Siblings(), has)
		return nil
	})
	if keeps || err != nil {
		return keeps, err
	}
	old, err := in.replica.Recall(claim.Version)
	return !old.IsEmpty() && has(&old.Contents[0]), err
}

// Inherit adds another member's earlier version to history, unless history has it already or
// its bytes are not stored. The Intake that fetched them must still be open.
func (in Inventory) Inherit(path string, ended api.Time, version api.Object) error {
	r, c := in.replica, &version.Contents[0]
	if old, err := r.Recall(c.Stamp); err != nil || !old.IsEmpty() || !r.Fetcher.Stores(c.Refs()...) {
		return err
	}
	return r.Update(kv.Relief, func(tx *tree.Tx) error {
		fsops.Inherit(tx, path, ended, version)
		return nil
	})
}
