package tree

import (
	"slices"

	"ficus/api"
)

// slot lists the objects that claim one name in one host folder. Folders have
// the name if there are any, then a database's companion, then the files.
type slot struct {
	dirs    []api.ObjectID // the first is the host of them all
	private api.ObjectID
	files   []api.ObjectID // the first is shown, the rest are hidden sides
	// Files that lost the name are shown under alias, whose slot points back.
	alias, aliasOf string
	conflict       bool
}

// slotEdit is a changed slot and the object that it showed before.
type slotEdit struct {
	slot
	showed api.ObjectID
	prior  api.PriorPlace
}

// owner returns the object that has the slot's own name.
func (s *slot) owner() api.ObjectID {
	switch {
	case len(s.dirs) > 0:
		return s.dirs[0]
	case !s.private.IsZero():
		return s.private
	case len(s.files) > 0:
		return s.files[0]
	}
	return api.ObjectID{}
}

// prior is what the log must say of the slot, before it changes.
func (s *slot) prior() api.PriorPlace {
	prior := api.PriorPlace{Alias: s.alias}
	if len(s.files) > 1 {
		prior.Shown = s.files[0]
	}
	return prior
}

func (s *slot) clashes() bool { return len(s.files) > 0 && s.owner() != s.files[0] }

func (s *slot) claimants() []api.ObjectID {
	all := slices.Concat(s.dirs, s.files)
	if !s.private.IsZero() {
		all = append(all, s.private)
	}
	return all
}

func (s *slot) equal(other *slot) bool {
	return slices.Equal(s.dirs, other.dirs) && slices.Equal(s.files, other.files) && s.private == other.private &&
		s.alias == other.alias && s.aliasOf == other.aliasOf && s.conflict == other.conflict
}

// slot returns a copy whose slices are shared.
func (tx *rowTx) slot(at api.Place) slot {
	if e := tx.slots[at]; e != nil {
		return e.slot
	}
	s, cached := tx.store.cache.slots[at]
	if !cached {
		var err error
		s, err = decodeSlot(tx.committed(placeKey(slotPrefix, at)))
		tx.fail(err)
		tx.cacheSlot(at, s)
	}
	return s
}

// scanSlots visits a host's slots that sort after a name, until visit refuses.
func (tx *rowTx) scanSlots(host api.ObjectID, after string, visit func(api.Place, slot) bool) {
	prefix := keyOf(slotPrefix, host, "")
	tx.scan(prefix, prefix+after+"\x00", func(key string, value []byte) bool {
		s, err := decodeSlot(value)
		tx.fail(err)
		return visit(placeOfKey(key), s)
	})
}

// cacheSlot keeps a slot that a scan has read, unless the transaction has changed it.
func (tx *rowTx) cacheSlot(at api.Place, s slot) {
	if tx.slots[at] == nil && tx.err == nil {
		tx.store.cache.putSlot(at, s)
	}
}

// storeSlot replaces was, the slot's present value, and reports whether they differ.
func (tx *rowTx) storeSlot(at api.Place, was, s slot) bool {
	if s.equal(&was) {
		return false
	}
	if tx.slots == nil {
		tx.slots = map[api.Place]*slotEdit{}
	}
	if tx.slots[at] == nil {
		tx.slots[at] = &slotEdit{showed: was.owner(), prior: was.prior()}
	}
	tx.slots[at].slot = s
	if s.equal(&slot{}) {
		tx.kv.Delete(placeKey(slotPrefix, at))
	} else {
		s.encode(tx.encoder())
		tx.set(placeKey(slotPrefix, at))
	}
	if was.conflict != s.conflict {
		tx.flag(placeKey(conflictPrefix, at), was.conflict, s.conflict)
	}
	if more := count(len(s.dirs) > 0) - count(len(was.dirs) > 0); more != 0 {
		host := tx.Row(at.Parent)
		tx.edit(host)
		host.Subdirs += more
	}
	return true
}

// entry is a name that a user can see.
type entry struct {
	at     api.Place // as it is listed, in the host folder
	asked  api.Place // as the caller spelled it, in any part of the folder
	source api.Place // the slot that holds it, which differs for an alias
	row    *Row
	// group is all that goes by this name: a union's parts, a conflict's sides.
	group []api.ObjectID
}

func (tx *ViewTx) entry(at api.Place, s slot) (entry, bool) {
	e := entry{at: at, source: at}
	switch {
	case len(s.dirs) > 0:
		e.group = s.dirs
	case !s.private.IsZero():
		e.group = []api.ObjectID{s.private}
	case len(s.files) > 0:
		e.group = s.files
	case s.aliasOf != "":
		e.source.Name = s.aliasOf
		e.group = tx.slot(e.source).files
	}
	if len(e.group) == 0 {
		return e, false
	}
	if e.row = tx.Row(e.group[0]); !e.row.Visible() || !e.row.isDir() && e.row.Side() == nil {
		tx.fail(errLostRow(e.group[0]))
		return e, false
	}
	return e, true
}

// find looks a name up in a host folder.
func (tx *ViewTx) find(at api.Place) (entry, bool) { return tx.entry(at, tx.slot(at)) }
