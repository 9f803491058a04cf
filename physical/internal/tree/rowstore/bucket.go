package rowstore

import (
	"slices"

	"ficus/api"
)

// Bucket lists the objects that claim one name in one host folder. The name goes to the
// folders if there are any, else to the private file, else to the first shared file.
type Bucket struct {
	Dirs    []api.ObjectID // the first is the host of them all
	Private api.ObjectID   // a sidecar or a local file
	Files   []api.ObjectID // the first is shown; the rest are hidden behind it
	// When a folder or a private file has the name, the Files are shown under Alias, as
	// NAME.conflict-NODE. The alias's own bucket points back with AliasFor.
	Alias, AliasFor string
	Conflict        bool
}

// bucketEdit is a changed bucket and the object that it showed before.
type bucketEdit struct {
	Bucket
	Showed api.ObjectID
	Prior  api.PriorPlace
}

// Owner returns the object that has the bucket's own name.
func (s *Bucket) Owner() api.ObjectID {
	switch {
	case len(s.Dirs) > 0:
		return s.Dirs[0]
	case !s.Private.IsZero():
		return s.Private
	case len(s.Files) > 0:
		return s.Files[0]
	}
	return api.ObjectID{}
}

// Prior returns what the log records of the bucket before a change, for a later restore.
func (s *Bucket) Prior() api.PriorPlace {
	prior := api.PriorPlace{Alias: s.Alias}
	if len(s.Files) > 1 {
		prior.Shown = s.Files[0]
	}
	return prior
}

// Clashes reports whether the bucket's files have lost the name to a folder or a private file.
func (s *Bucket) Clashes() bool { return len(s.Files) > 0 && s.Owner() != s.Files[0] }

// Claimants lists every object in the bucket.
func (s *Bucket) Claimants() []api.ObjectID {
	all := slices.Concat(s.Dirs, s.Files)
	if !s.Private.IsZero() {
		all = append(all, s.Private)
	}
	return all
}

func (s *Bucket) equal(other *Bucket) bool {
	return slices.Equal(s.Dirs, other.Dirs) && slices.Equal(s.Files, other.Files) && s.Private == other.Private &&
		s.Alias == other.Alias && s.AliasFor == other.AliasFor && s.Conflict == other.Conflict
}

// Bucket returns the bucket of a name in a host folder. Its slices must not be changed.
func (tx *Tx) Bucket(at api.Place) Bucket {
	if e := tx.BucketEdits[at]; e != nil {
		return e.Bucket
	}
	s, cached := tx.store.cache.buckets[at]
	if !cached {
		var err error
		s, err = DecodeBucket(tx.committed(PlaceKey(BucketPrefix, at)))
		tx.Fail(err)
		tx.CacheBucket(at, s)
	}
	return s
}

// ScanBuckets visits a host's buckets that sort after a name, until visit returns false.
func (tx *Tx) ScanBuckets(host api.ObjectID, after string, visit func(api.Place, Bucket) bool) {
	prefix := keyOf(BucketPrefix, host, "")
	tx.Scan(prefix, prefix+after+"\x00", func(key string, value []byte) bool {
		s, err := DecodeBucket(value)
		tx.Fail(err)
		return visit(ParsePlace(key), s)
	})
}

// CacheBucket keeps a bucket that a scan has read, unless the transaction has changed it.
func (tx *Tx) CacheBucket(at api.Place, s Bucket) {
	if tx.BucketEdits[at] == nil && tx.Err == nil {
		tx.store.cache.putBucket(at, s)
	}
}

// StoreBucket replaces was, the bucket's present value, with s. It reports whether they differ.
func (tx *Tx) StoreBucket(at api.Place, was, s Bucket) bool {
	if s.equal(&was) {
		return false
	}
	if tx.BucketEdits == nil {
		tx.BucketEdits = map[api.Place]*bucketEdit{}
	}
	if tx.BucketEdits[at] == nil {
		tx.BucketEdits[at] = &bucketEdit{Showed: was.Owner(), Prior: was.Prior()}
	}
	tx.BucketEdits[at].Bucket = s
	if s.equal(&Bucket{}) {
		tx.KV.Delete(PlaceKey(BucketPrefix, at))
	} else {
		s.Encode(tx.encoder())
		tx.set(PlaceKey(BucketPrefix, at))
	}
	if was.Conflict != s.Conflict {
		tx.SetFlag(PlaceKey(ConflictPrefix, at), was.Conflict, s.Conflict)
	}
	if more := BoolToInt(len(s.Dirs) > 0) - BoolToInt(len(was.Dirs) > 0); more != 0 {
		host := tx.Row(at.Parent)
		tx.Edit(host)
		host.Subdirs += more
	}
	return true
}

// DropID returns a copy of ids without id.
func DropID(ids []api.ObjectID, id api.ObjectID) []api.ObjectID {
	return slices.DeleteFunc(slices.Clone(ids), func(e api.ObjectID) bool { return e == id })
}
