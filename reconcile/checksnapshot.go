package reconcile

import (
	"fmt"
	"maps"
	"slices"

	"ficus/api"
	"ficus/physical"
	"ficus/vv"
)

// checkSnapshot reads a whole staged snapshot before any of it is merged. It refuses one with
// changes that their author had no right to make, and lists the new content to fetch.
func (p *pull) checkSnapshot(in *receiver) (wanted fetchList, err error) {
	readOnly := map[api.MemberID]bool{}
	for _, member := range p.Members() {
		readOnly[member.ID] = member.ReadOnly
	}
	writers, known := map[api.MemberID]bool{}, in.status.Knowledge
	folders := nesting{}
	err = in.stage.Each(func(object *api.Object) error {
		if err := p.checkKind(object, known); err != nil {
			return err
		}
		folders.add(object)
		news := object.Where(func(o api.Origin) bool { return !o.StandIn && !known.Has(o.Stamp) })
		if id, isMember := object.ID.Member(); isMember {
			member := physical.MemberOf(object)
			wasReadOnly, wasKnown := readOnly[id]
			if wasKnown && wasReadOnly != member.ReadOnly && !news.IsEmpty() {
				return fmt.Errorf("%w record: it changes whether member %s may write", api.ErrInvalid, id)
			}
			readOnly[id] = member.ReadOnly
			// Anyone may keep their own record, and admit a reader. All else, such as
			// retiring another or admitting a writer, takes the right to write.
			admission := object.Attr(physical.AdmissionKey)
			news = news.Where(func(o api.Origin) bool {
				return o.Author != id && (!member.ReadOnly || admission == nil || o.Stamp != admission.Stamp)
			})
		}
		for origin := range news.Origins {
			writers[origin.Author] = true
		}
		eachNewRef(object, known, wanted.note)
		for i := range news.Contents {
			p.intake.Expect(&news.Contents[i])
		}
		return nil
	})
	if err == nil {
		err = folders.check()
	}
	if err != nil {
		return fetchList{}, err
	}
	if len(readOnly) > api.MaxMembers {
		return fetchList{}, fmt.Errorf("%w: more than %d members", api.ErrTooBig, api.MaxMembers)
	}
	for _, author := range slices.Sorted(maps.Keys(writers)) {
		if restricted, isMember := readOnly[author]; restricted || !isMember {
			return fetchList{}, fmt.Errorf("%w: the snapshot has changes by %s, which is read-only or no member", api.ErrDenied, author)
		}
	}
	wanted.again = func(visit func(api.Ref) error) error {
		return in.stage.Each(func(object *api.Object) (err error) {
			eachNewRef(object, known, func(ref api.Ref) {
				if err == nil {
					err = visit(ref)
				}
			})
			return err
		})
	}
	return wanted, nil
}

// checkKind refuses an object that is of another kind here.
func (r *Replicator) checkKind(object *api.Object, known vv.Vector) error {
	if object.ID.Writer < api.FirstWriter || !known.Has(vv.Stamp(object.ID)) {
		return nil
	}
	if stat, err := r.replica.Stat(object.ID); err == nil && stat.Kind != object.Kind {
		return fmt.Errorf("%w record: object %s has changed its kind", api.ErrInvalid, object.ID)
	}
	return nil
}
