package reconcile

import (
	"ficus/api"
	"ficus/vv"
)

// listedChunks is how many single-chunk files are held in memory at once.
const listedChunks = 2 * api.MaxFetch

// fetchList is content to be fetched.
type fetchList struct {
	small, large []api.Ref
	smallBytes   int64
	// If small overflowed it holds only the first files, and again iterates over all content.
	overflowed bool
	again      func(visit func(api.Ref) error) error
}

func eachNewRef(object *api.Object, known vv.Vector, visit func(api.Ref)) {
	for _, sibling := range object.Siblings() {
		if sibling.StandIn || known.Has(sibling.Stamp) {
			continue
		}
		visit(sibling.Data)
		for _, sidecar := range sibling.Companions {
			visit(sidecar.Data)
		}
	}
}

func isSmall(ref api.Ref) bool { return !ref.IsHole() && ref.Level == 0 }

func (w *fetchList) note(ref api.Ref) {
	switch {
	case isSmall(ref):
		w.smallBytes += ref.Size
		if w.overflowed = len(w.small) == listedChunks; !w.overflowed {
			w.small = append(w.small, ref)
		}
	case !ref.IsHole():
		w.large = append(w.large, ref)
	}
}

// fetchListOf lists the content of some versions.
func fetchListOf(versions []api.Content) (w fetchList) {
	w.again = func(visit func(api.Ref) error) error {
		for i := range versions {
			for _, ref := range versions[i].Refs() {
				if err := visit(ref); err != nil {
					return err
				}
			}
		}
		return nil
	}
	_ = w.again(func(ref api.Ref) error { // it fails only if this does
		w.note(ref)
		return nil
	})
	return w
}

// eachSmall gives gather the single chunks, a bounded list at a time.
func (w *fetchList) eachSmall(gather func([]api.Ref) error) error {
	if !w.overflowed {
		return gather(w.small)
	}
	some := w.small[:0]
	err := w.again(func(ref api.Ref) error {
		if isSmall(ref) {
			some = append(some, ref)
		}
		if len(some) < listedChunks {
			return nil
		}
		defer func() { some = some[:0] }()
		return gather(some)
	})
	if err != nil {
		return err
	}
	return gather(some)
}
