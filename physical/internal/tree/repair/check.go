// Package repair checks that the stored tree agrees with its records, and derives it
// again from what is left of a damaged database.
package repair

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
	"ficus/vv"
)

// Inconsistency is a place where what is stored does not agree with itself.
type Inconsistency struct {
	Path string // empty if it concerns no file that can be named
	What string
}

// folderCounts is the counts in a folder's row, less the entries found so far. All must end at zero.
type folderCounts struct {
	children, subdirs, locals int64
	parent                    api.ObjectID
}

type checker struct {
	*rowstore.Snapshot
	report  func(Inconsistency)
	err     error
	known   vv.Vector
	counts  rowstore.Counters
	folders map[api.ObjectID]*folderCounts
}

// Check derives the dentries, buckets, counts and indexes again from the records, and
// reports where the stored ones differ. It gives visit each row that can be read.
func Check(s *rowstore.Snapshot, visit func(*rowstore.Row) error, report func(Inconsistency)) error {
	c := &checker{Snapshot: s, report: report, known: s.Knowledge(), folders: map[api.ObjectID]*folderCounts{}}
	c.scan(rowstore.RowPrefix, func(key string, value []byte) {
		row, err := rowstore.DecodeRow(value)
		if err != nil || key != rowstore.RowPrefix+rowstore.IDKey(row.ID()) {
			report(Inconsistency{What: fmt.Sprintf("the record under key %q cannot be read", key)})
			return
		}
		c.checkRecords(row)
		c.checkDentries(row)
		c.err = cmp.Or(c.err, visit(row))
	})
	c.scan(rowstore.BucketPrefix, c.checkBucket)
	for _, in := range append([]rowstore.Index{{Prefix: rowstore.StampPrefix}}, rowstore.RowIndexes...) {
		prefix := in.Prefix
		c.scan(prefix, func(key string, _ []byte) {
			if row := c.row(rowstore.ParseID(key[len(key)-rowstore.IDLength:])); !slices.Contains(rowstore.IndexKeys(row), key) {
				c.reportRow(row, "index %q has an entry that its record does not call for", prefix)
			}
		})
	}
	c.scan(rowstore.ConflictPrefix, func(key string, _ []byte) {
		if at := rowstore.ParsePlace(key); !c.bucket(at).Conflict {
			report(Inconsistency{placePath(s, at), "it is listed as a conflict, and is none"})
		}
	})
	c.scan(rowstore.EventPrefix, func(key string, value []byte) {
		if event, err := rowstore.DecodeEvent(key, value); err != nil || event.ID > s.LastEvent {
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
		err := c.KV.Scan(prefix, "", func(key string, value []byte) bool {
			visit(key, value)
			return c.err == nil
		})
		c.err = cmp.Or(c.err, err)
	}
}

func (c *checker) get(key string) ([]byte, bool) {
	value, found, err := c.KV.Get(key)
	c.err = cmp.Or(c.err, err)
	return value, found
}

// row treats a row that cannot be decoded as missing; the scan of the rows reports it.
func (c *checker) row(id api.ObjectID) *rowstore.Row {
	if value, found := c.get(rowstore.RowPrefix + rowstore.IDKey(id)); found {
		if row, err := rowstore.DecodeRow(value); err == nil {
			return row
		}
	}
	return rowstore.BlankRow(id)
}

func (c *checker) bucket(at api.Place) rowstore.Bucket {
	value, _ := c.get(rowstore.PlaceKey(rowstore.BucketPrefix, at))
	s, _ := rowstore.DecodeBucket(value) // the scan of the buckets reports it
	return s
}

func (c *checker) reportRow(row *rowstore.Row, format string, args ...any) {
	problem := Inconsistency{Path: PathOf(c.Snapshot, row), What: fmt.Sprintf(format, args...)}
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

func (c *checker) checkRecords(row *rowstore.Row) {
	c.counts.CountRow(row, +1)
	if !row.Known.IsEmpty() {
		if err := row.Known.Validate(); err != nil {
			c.reportRow(row, "%v", err)
		}
	}
	if proper := row.Known.WithoutPlaceholders(); !c.Merging && !proper.CoveredBy(c.known) {
		c.reportRow(row, "it has a version that the replica does not know of")
	}
	for _, key := range rowstore.IndexKeys(row) {
		if _, found := c.get(key); !found {
			c.reportRow(row, "it is missing from index %q", key[:1])
		}
	}
}

func (c *checker) checkDentries(row *rowstore.Row) {
	claims := row.Object().Claims()
	if row.IsDir() {
		claims = row.FolderClaims()
		counts := c.folder(row.ID())
		counts.children, counts.subdirs, counts.locals = counts.children+row.Children, counts.subdirs+row.Subdirs, counts.locals+row.Locals
	} else if row.Visible() && !slices.Contains(row.Object().Siblings(), row.Content()) {
		c.reportRow(row, "it shows a version that it does not have")
	}
	if !slices.EqualFunc(claims, row.Dentries, func(claim api.Claim, dentry rowstore.Dentry) bool { return dentry.Orphan || claim == dentry.Claim }) {
		c.reportRow(row, "it is not shown where its records say")
	}
	for _, dentry := range row.Dentries {
		c.folder(dentry.Place.Parent).locals -= rowstore.BoolToInt(row.Local)
		if c.folder(dentry.Place.Parent).children--; row.IsDir() {
			c.folder(row.ID()).parent = dentry.Place.Parent
		}
		if s := c.bucket(dentry.BucketKey()); !slices.Contains(s.Claimants(), row.ID()) {
			c.reportRow(row, "it is missing from its folder")
		}
	}
}

func (c *checker) checkBucket(key string, value []byte) {
	at := rowstore.ParsePlace(key)
	s, err := rowstore.DecodeBucket(value)
	problem := func(what string) { c.report(Inconsistency{placePath(c.Snapshot, at), what}) }
	if err != nil {
		problem("its entry in its folder cannot be read")
	}
	for _, id := range s.Claimants() {
		switch row := c.row(id); {
		case row.IsEmpty():
			problem("its record is missing")
		case len(row.DentriesIn(at)) == 0 || row.IsDir() != slices.Contains(s.Dirs, id) || row.IsDir() && row.HostID() != s.Dirs[0]:
			problem("its folder lists an object that does not belong there")
		}
	}
	if s.Conflict {
		if _, listed := c.get(rowstore.PlaceKey(rowstore.ConflictPrefix, at)); !listed {
			problem("it is missing from the list of conflicts")
		}
	}
	if s.Clashes() && c.bucket(api.Place{Parent: at.Parent, Name: s.Alias}).AliasFor != at.Name {
		problem("a file that lost this name has no other")
	}
	c.folder(at.Parent).subdirs -= rowstore.BoolToInt(len(s.Dirs) > 0)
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
	if c.counts.Objects != c.Objects || c.counts.Tombstones != c.Tombstones || c.counts.ShownBytes != c.ShownBytes {
		c.report(Inconsistency{What: fmt.Sprintf("it counts %d objects, %d deleted names and %d bytes, and has %d, %d and %d",
			c.Objects, c.Tombstones, c.ShownBytes, c.counts.Objects, c.counts.Tombstones, c.counts.ShownBytes)})
	}
}

// PathOf returns the path at which a row is shown, or else the path of a name that it had, or "".
func PathOf(s *rowstore.Snapshot, row *rowstore.Row) string {
	switch {
	case row.ID() == api.Root:
		return "."
	case len(row.Dentries) > 0:
		return placePath(s, row.Dentries[0].Place)
	case len(row.Known.Names) > 0:
		return placePath(s, row.Known.Names[0].Place)
	}
	return ""
}

// placePath returns the path of a place, with "?" for the part that cannot be found.
func placePath(s *rowstore.Snapshot, at api.Place) string {
	names, reader := []string{at.Name}, checker{Snapshot: s}
	for at.Parent != api.Root {
		dir := reader.row(at.Parent)
		switch name := dir.FolderName(); {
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
