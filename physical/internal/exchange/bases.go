package exchange

import (
	"slices"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/content"
	"ficus/physical/internal/core"
	"ficus/physical/internal/tree/view"
)

// smallestDelta is the size below which a file is fetched whole, without looking for a base.
const smallestDelta = 8 << 10

// bases pairs each version that is to be fetched with the content now shown at its place, so
// that only the difference has to be sent.
type bases struct {
	*content.Bases
	replica *core.Replica
	session *blob.Session
}

func newBases(r *core.Replica, session *blob.Session) bases {
	return bases{content.NewBases(session), r, session}
}

func (b bases) expect(next *api.Content) {
	if next.Data.Size < smallestDelta && len(next.Companions) == 0 {
		return
	}
	var shown api.Content
	_ = b.replica.View(func(tx *view.Tx) error { // without a base it comes whole
		row, err := tx.Lookup(next.Place)
		if err == nil && row.Content() != nil {
			shown = *row.Content()
		}
		return err
	})
	b.pair(next.Data, shown.Data)
	for _, sidecar := range next.Companions {
		for _, old := range shown.Companions {
			if old.Suffix == sidecar.Suffix {
				b.pair(sidecar.Data, old.Data)
			}
		}
	}
}

// expectMissing calls expect for the merged versions that lack one of the given contents.
func (b bases) expectMissing(roots []api.Ref) {
	missing := b.replica.Status().Missing
	if len(missing) == 0 {
		return
	}
	wanted := map[api.Ref]bool{}
	for _, root := range roots {
		wanted[root] = true
	}
	for i := range missing {
		if slices.ContainsFunc(missing[i].Refs(), func(ref api.Ref) bool { return wanted[ref] }) {
			b.expect(&missing[i])
		}
	}
}

func (b bases) pair(root, base api.Ref) {
	if base.IsHole() {
		return
	}
	// Has also keeps the base from being swept.
	if stored, _ := b.session.Has(base.BlobID); stored {
		b.Add(root, base)
	}
}
