package tree

import (
	"slices"

	"ficus/api"
)

// bucket lists the objects that claim one name in one host folder. Folders have
// the name if there are any, then a database's sidecar, then the files.
type bucket struct {
	dirs    []api.ObjectID // the first is the host of them all
	private api.ObjectID
	files   []api.ObjectID // the first is shown, the rest are hidden sides
	// Files that lost the name are shown under alias, whose bucket points back.
	alias, aliasOf string
	conflict       bool
}

// bucketEdit is a changed bucket and the object that it showed before.
type bucketEdit struct {
	bucket
	showed api.ObjectID
	prior  api.PriorPlace
}

// owner returns the object that has the bucket's own name.
func (s *bucket) owner() api.ObjectID {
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

// prior is what the log must say of the bucket, before it changes.
func (s *bucket) prior() api.PriorPlace {
	prior := api.PriorPlace{Alias: s.alias}
	if len(s.files) > 1 {
		prior.Shown = s.files[0]
	}
	return prior
}

func (s *bucket) clashes() bool { return len(s.files) > 0 && s.owner() != s.files[0] }

func (s *bucket) claimants() []api.ObjectID {
	all := slices.Concat(s.dirs, s.files)
	if !s.private.IsZero() {
		all = append(all, s.private)
	}
	return all
}

func (s *bucket) equal(other *bucket) bool {
	return slices.Equal(s.dirs, other.dirs) && slices.Equal(s.files, other.files) && s.private == other.private &&
		s.alias == other.alias && s.aliasOf == other.aliasOf && s.conflict == other.conflict
}

// bucket returns a copy whose slices are shared.
func (tx *rowTx) bucket(at api.Place) bucket {
	if e := tx.bucketEdits[at]; e != nil {
		return e.bucket
	}
	s, cached := tx.store.cache.buckets[at]
	if !cached {
		var err error
		s, err = decodeBucket(tx.committed(placeKey(bucketPrefix, at)))
		tx.fail(err)
		tx.cacheBucket(at, s)
	}
	return s
}

// scanBuckets visits a host's buckets that sort after a name, until visit refuses.
func (tx *rowTx) scanBuckets(host api.ObjectID, after string, visit func(api.Place, bucket) bool) {
	prefix := keyOf(bucketPrefix, host, "")
	tx.scan(prefix, prefix+after+"\x00", func(key string, value []byte) bool {
		s, err := decodeBucket(value)
		tx.fail(err)
		return visit(placeOfKey(key), s)
	})
}

// cacheBucket keeps a bucket that a scan has read, unless the transaction has changed it.
func (tx *rowTx) cacheBucket(at api.Place, s bucket) {
	if tx.bucketEdits[at] == nil && tx.err == nil {
		tx.store.cache.putBucket(at, s)
	}
}

// storeBucket replaces was, the bucket's present value, and reports whether they differ.
func (tx *rowTx) storeBucket(at api.Place, was, s bucket) bool {
	if s.equal(&was) {
		return false
	}
	if tx.bucketEdits == nil {
		tx.bucketEdits = map[api.Place]*bucketEdit{}
	}
	if tx.bucketEdits[at] == nil {
		tx.bucketEdits[at] = &bucketEdit{showed: was.owner(), prior: was.prior()}
	}
	tx.bucketEdits[at].bucket = s
	if s.equal(&bucket{}) {
		tx.kv.Delete(placeKey(bucketPrefix, at))
	} else {
		s.encode(tx.encoder())
		tx.set(placeKey(bucketPrefix, at))
	}
	if was.conflict != s.conflict {
		tx.flag(placeKey(conflictPrefix, at), was.conflict, s.conflict)
	}
	if more := boolToInt(len(s.dirs) > 0) - boolToInt(len(was.dirs) > 0); more != 0 {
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
	source api.Place // the bucket that holds it, which differs for an alias
	row    *Row
	// group is all that goes by this name: a union's parts, a conflict's sides.
	group []api.ObjectID
}

func (tx *ViewTx) entry(at api.Place, s bucket) (entry, bool) {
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
		e.group = tx.bucket(e.source).files
	}
	if len(e.group) == 0 {
		return e, false
	}
	if e.row = tx.Row(e.group[0]); !e.row.Visible() || !e.row.isDir() && e.row.Content() == nil {
		tx.fail(errLostRow(e.group[0]))
		return e, false
	}
	return e, true
}

// find looks a name up in a host folder.
func (tx *ViewTx) find(at api.Place) (entry, bool) { return tx.entry(at, tx.bucket(at)) }
