package tree

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"ficus/api"
	"ficus/vv"
)

// Inconsistency is a place where what is stored does not agree with itself.
type Inconsistency struct {
	Path string // empty if it concerns no file that can be named
	What string
}

// folderCounts is what a folder's row claims, less what has been found.
type folderCounts struct {
	children, subdirs, locals int64
	parent                    api.ObjectID
}

type checker struct {
	*Snapshot
	report  func(Inconsistency)
	err     error
	known   vv.Vector
	counts  counters
	folders map[api.ObjectID]*folderCounts
}

// Check derives the dentries, buckets, counts and indexes again from the records, and
// reports where the stored ones differ. It gives visit each row that can be read.
func (s *Snapshot) Check(visit func(*Row) error, report func(Inconsistency)) error {
	c := &checker{Snapshot: s, report: report, known: s.Knowledge(), folders: map[api.ObjectID]*folderCounts{}}
	c.scan(rowPrefix, func(key string, value []byte) {
		row, err := decodeRow(value)
		if err != nil || key != rowPrefix+IDKey(row.ID()) {
			report(Inconsistency{What: fmt.Sprintf("the record under key %q cannot be read", key)})
			return
		}
		c.checkRecords(row)
		c.checkDentries(row)
		c.err = cmp.Or(c.err, visit(row))
	})
	c.scan(bucketPrefix, c.checkBucket)
	for _, in := range append([]index{{prefix: stampPrefix}}, rowIndexes...) {
		prefix := in.prefix
		c.scan(prefix, func(key string, _ []byte) {
			if row := c.row(idAt(key[len(key)-idLength:])); !slices.Contains(indexKeys(row), key) {
				c.reportRow(row, "index %q has an entry that its record does not call for", prefix)
			}
		})
	}
	c.scan(conflictPrefix, func(key string, _ []byte) {
		if at := placeOfKey(key); !c.bucket(at).conflict {
			report(Inconsistency{s.Path(at), "it is listed as a conflict, and is none"})
		}
	})
	c.scan(eventPrefix, func(key string, value []byte) {
		if event, err := decodeEvent(key, value); err != nil || event.ID > s.event {
			report(Inconsistency{What: fmt.Sprintf("entry %d of the log cannot be read, or is ahead of its counter", event.ID)})
		}
	})
	if c.err == nil {
		c.checkCounts()
	}
	return c.err
}

func (c *checker) scan(prefix string, visit func(key string, value []byte)) {
	if c.err == nil {
		err := c.from.Scan(prefix, "", func(key string, value []byte) bool {
			visit(key, value)
			return c.err == nil
		})
		c.err = cmp.Or(c.err, err)
	}
}

func (c *checker) get(key string) ([]byte, bool) {
	value, found, err := c.from.Get(key)
	c.err = cmp.Or(c.err, err)
	return value, found
}

// row takes one that cannot be decoded for missing; the scan of the rows reports it.
func (c *checker) row(id api.ObjectID) *Row {
	if value, found := c.get(rowPrefix + IDKey(id)); found {
		if row, err := decodeRow(value); err == nil {
			return row
		}
	}
	return blankRow(id)
}

func (c *checker) bucket(at api.Place) bucket {
	value, _ := c.get(placeKey(bucketPrefix, at))
	s, _ := decodeBucket(value) // the scan of the buckets reports it
	return s
}

func (c *checker) reportRow(row *Row, format string, args ...any) {
	problem := Inconsistency{Path: c.PathOf(row), What: fmt.Sprintf(format, args...)}
	if problem.Path == "" {
		problem.What = "object " + row.ID().String() + ": " + problem.What
	}
	c.report(problem)
}

func (c *checker) folder(id api.ObjectID) *folderCounts {
	if c.folders[id] == nil {
		c.folders[id] = &folderCounts{}
	}
	return c.folders[id]
}

// indexKeys lists the index entries that a row calls for.
func indexKeys(row *Row) (keys []string) {
	for _, head := range row.heads() {
		keys = append(keys, stampKey(head, row.ID()))
	}
	for _, in := range rowIndexes {
		if in.has(row) {
			keys = append(keys, in.prefix+IDKey(row.ID()))
		}
	}
	return keys
}

func (c *checker) checkRecords(row *Row) {
	c.counts.countRow(row, +1)
	if !row.Known.IsEmpty() {
		if err := row.Known.Validate(); err != nil {
			c.reportRow(row, "%v", err)
		}
	}
	if proper := row.Known.Proper(); !c.merging && !proper.CoveredBy(c.known) {
		c.reportRow(row, "it has a version that the replica does not know of")
	}
	for _, key := range indexKeys(row) {
		if _, found := c.get(key); !found {
			c.reportRow(row, "it is missing from index %q", key[:1])
		}
	}
}

func (c *checker) checkDentries(row *Row) {
	claims := row.Object().Claims()
	if row.isDir() {
		claims = row.folderClaims()
		counts := c.folder(row.ID())
		counts.children, counts.subdirs, counts.locals = counts.children+row.Children, counts.subdirs+row.Subdirs, counts.locals+row.Locals
	} else if row.Visible() && !slices.Contains(row.Object().Sides(), row.Content()) {
		c.reportRow(row, "it shows a version that it does not have")
	}
	if !slices.EqualFunc(claims, row.Dentries, func(claim api.Claim, dentry Dentry) bool { return dentry.Orphan || claim == dentry.Claim }) {
		c.reportRow(row, "it is not shown where its records say")
	}
	for _, dentry := range row.Dentries {
		c.folder(dentry.Place.Parent).locals -= boolToInt(row.Local)
		if c.folder(dentry.Place.Parent).children--; row.isDir() {
			c.folder(row.ID()).parent = dentry.Place.Parent
		}
		if s := c.bucket(dentry.bucketKey()); !slices.Contains(s.claimants(), row.ID()) {
			c.reportRow(row, "it is missing from its folder")
		}
	}
}

func (c *checker) checkBucket(key string, value []byte) {
	at := placeOfKey(key)
	s, err := decodeBucket(value)
	problem := func(what string) { c.report(Inconsistency{c.Path(at), what}) }
	if err != nil {
		problem("its entry in its folder cannot be read")
	}
	for _, id := range s.claimants() {
		switch row := c.row(id); {
		case row.isEmpty():
			problem("its record is missing")
		case len(row.dentriesIn(at)) == 0 || row.isDir() != slices.Contains(s.dirs, id) || row.isDir() && row.hostID() != s.dirs[0]:
			problem("its folder lists an object that does not belong there")
		}
	}
	if s.conflict {
		if _, listed := c.get(placeKey(conflictPrefix, at)); !listed {
			problem("it is missing from the list of conflicts")
		}
	}
	if s.clashes() && c.bucket(api.Place{Parent: at.Parent, Name: s.alias}).aliasOf != at.Name {
		problem("a file that lost this name has no other")
	}
	c.folder(at.Parent).subdirs -= boolToInt(len(s.dirs) > 0)
}

func (c *checker) checkCounts() {
	rooted := map[api.ObjectID]bool{api.Root: true}
	for _, id := range slices.SortedFunc(maps.Keys(c.folders), api.ObjectID.Compare) {
		counts := c.folders[id]
		if counts.children != 0 || counts.subdirs != 0 || counts.locals != 0 {
			c.reportRow(c.row(id), "the folder's count of its entries is wrong")
		}
		var above []api.ObjectID
		at := id
		for ; !rooted[at] && c.folders[at] != nil && len(above) <= len(c.folders); at = c.folders[at].parent {
			above = append(above, at)
		}
		if !rooted[at] && !counts.parent.IsZero() {
			c.reportRow(c.row(id), "the folder cannot be reached from the top")
		}
		for _, passed := range above {
			rooted[passed] = true // one report for each branch is enough
		}
	}
	if c.counts.objects != c.objects || c.counts.tombstones != c.tombstones || c.counts.shown != c.shown {
		c.report(Inconsistency{What: fmt.Sprintf("it counts %d objects, %d deleted names and %d bytes, and has %d, %d and %d",
			c.objects, c.tombstones, c.shown, c.counts.objects, c.counts.tombstones, c.counts.shown)})
	}
}

// PathOf returns where a row is shown, or else was last; or nothing.
func (s *Snapshot) PathOf(row *Row) string {
	switch {
	case row.ID() == api.Root:
		return "."
	case len(row.Dentries) > 0:
		return s.Path(row.Dentries[0].Place)
	case len(row.Known.Names) > 0:
		return s.Path(row.Known.Names[0].Place)
	}
	return ""
}

// Path spells a place, with "?" for what cannot be found of the way to it.
func (s *Snapshot) Path(at api.Place) string {
	names, reader := []string{at.Name}, checker{Snapshot: s}
	for at.Parent != api.Root {
		dir := reader.row(at.Parent)
		switch name := dir.folderName(); {
		case name == nil || len(names) > 2*api.MaxDepth:
			at = api.Place{Parent: api.Root, Name: "?"}
		case len(dir.Dentries) > 0:
			at = dir.Dentries[0].Place
		default:
			at = name.Place
		}
		names = append(names, at.Name)
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}
