package reconcile

import (
	"ficus/api"
	"ficus/vv"
)

// listedChunks is how many single-chunk files are held in memory at once.
const listedChunks = 2 * api.MaxFetch

// wants is content to be fetched.
type wants struct {
	small, large []api.Ref
	smallBytes   int64
	// When small is only the start, again goes through all the content once more.
	overflowed bool
	again      func(visit func(api.Ref) error) error
}

func eachNewRef(object *api.Object, known vv.Vector, visit func(api.Ref)) {
	for _, side := range object.Siblings() {
		if side.StandIn || known.Has(side.Stamp) {
			continue
		}
		visit(side.Data)
		for _, companion := range side.Companions {
			visit(companion.Data)
		}
	}
}

func isSmall(ref api.Ref) bool { return !ref.IsHole() && ref.Level == 0 }

func (w *wants) note(ref api.Ref) {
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

// wantsOf lists the content of some versions.
func wantsOf(versions []api.Content) (w wants) {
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
func (w *wants) eachSmall(gather func([]api.Ref) error) error {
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
