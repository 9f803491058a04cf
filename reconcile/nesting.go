package reconcile

import (
	"fmt"

	"ficus/api"
)

// maxNesting is above api.MaxDepth, as moves can put one deep tree in another.
const maxNesting = 2 * api.MaxDepth

// nesting maps each folder in a snapshot to its parent, to check the depth of the tree. A
// snapshot includes all the folders above a changed object.
type nesting map[api.ObjectID]api.ObjectID

func (n nesting) add(object *api.Object) {
	if object.Kind == api.KindDir && object.Linked() {
		n[object.ID] = object.Links()[0].Place.Parent
	}
}

func (n nesting) check() error {
	depths := map[api.ObjectID]int{}
	for id := range n {
		var below []api.ObjectID
		for ; !n[id].IsZero() && depths[id] == 0; id = n[id] {
			below, depths[id] = append(below, id), 1 // concurrent moves may form a cycle
		}
		for i, dir := range below {
			if depths[dir] = depths[id] + len(below) - i; depths[dir] > maxNesting {
				return fmt.Errorf("%w: the snapshot has folders nested more than %d deep", api.ErrTooBig, maxNesting)
			}
		}
	}
	return nil
}
