package tree

import (
	"ficus/api"
	"ficus/vv"
)

// Most of a large snapshot is files that are simply new. Nothing waits for such an
// arrival, and it replaces nothing. So it is merged only as it is published, and
// its row is written once and never read back.

// arrivalStep is how many rows arrivals change before they are committed.
const arrivalStep = 1024

// Arrives reports whether an object is a new file with no past, to a replica that
// knew what is given. An id that was minted in private is in no knowledge, not even
// the sender's, and so does not tell.
func Arrives(o *api.Object, known, sender vv.Vector) bool {
	if o.Kind == api.KindDir || !sender.Has(vv.Stamp(o.ID)) || known.Has(vv.Stamp(o.ID)) || len(o.Names) != 1 || len(o.Contents) != 1 {
		return false
	}
	name, content := &o.Names[0], &o.Contents[0]
	return !name.Deleted && len(name.Replaces) == 0 && !content.Database && !known.Has(content.Stamp) && !o.HasStandIns() && !o.Incomplete()
}

// Arrival is an object that a merge has left until it is published.
type Arrival struct {
	ID   api.ObjectID
	Rule func(known api.Object) (api.Object, error)
	// Stored says that its bytes are surely here, and safe from sweeping.
	Stored bool
}

// Arrivals calls arrive for each.
type Arrivals func(arrive func(Arrival) error) error

func (tx *Tx) admitArrivals(arrivals Arrivals, h *holds, lost func(vv.Stamp) bool) {
	if arrivals == nil {
		return
	}
	tx.fail(arrivals(func(a Arrival) error {
		if len(tx.edited) >= arrivalStep {
			tx.step()
		}
		// One that has a row was merged before, and may have been changed here since.
		if !tx.Row(a.ID).empty() || !tx.Merge(a.ID, a.Rule) {
			return tx.err
		}
		if row := tx.Row(a.ID); !a.Stored && h.awaitBytes(tx, row, lost) || len(h.held) > 0 && h.follows(tx, row) {
			h.hold(row)
		} else {
			tx.release(row)
		}
		return tx.err
	}))
	tx.merging = false
}
