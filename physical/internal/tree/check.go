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

// Flaw is a place where what is stored does not agree with itself.
type Flaw struct {
	Path string // empty if it concerns no file that can be named
	What string
}

// folderTally is what a folder's row claims, less what has been found.
type folderTally struct {
	children, subdirs, locals int64
	parent                    api.ObjectID
}

type checker struct {
	*Snapshot
	report  func(Flaw)
	err     error
	known   vv.Vector
	counts  meta
	folders map[api.ObjectID]*folderTally
}

// Check derives the spots, slots, counts and indexes again from the records, and
// reports where the stored ones differ. It gives visit each row that can be read.
func (s *Snapshot) Check(visit func(*Row) error, report func(Flaw)) error {
	c := &checker{Snapshot: s, report: report, known: s.Knowledge(), folders: map[api.ObjectID]*folderTally{}}
	c.scan(rowPrefix, func(key string, value []byte) {
		row, err := decodeRow(value)
		if err != nil || key != rowPrefix+IDKey(row.ID()) {
			report(Flaw{What: fmt.Sprintf("the record under key %q cannot be read", key)})
			return
		}
		c.checkRecords(row)
		c.checkSpots(row)
		c.err = cmp.Or(c.err, visit(row))
	})
	c.scan(slotPrefix, c.checkSlot)
	for _, in := range append([]index{{prefix: stampPrefix}}, rowIndexes...) {
		prefix := in.prefix
		c.scan(prefix, func(key string, _ []byte) {
			if row := c.row(idAt(key[len(key)-idLength:])); !slices.Contains(indexKeys(row), key) {
				c.flaw(row, "index %q has an entry that its record does not call for", prefix)
			}
		})
	}
	c.scan(conflictPrefix, func(key string, _ []byte) {
		if at := placeOfKey(key); !c.slot(at).conflict {
			report(Flaw{s.Path(at), "it is listed as a conflict, and is none"})
		}
	})
	c.scan(eventPrefix, func(key string, value []byte) {
		if event, err := decodeEvent(key, value); err != nil || event.ID > s.event {
			report(Flaw{What: fmt.Sprintf("entry %d of the log cannot be read, or is ahead of its counter", event.ID)})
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

func (c *checker) slot(at api.Place) slot {
	value, _ := c.get(placeKey(slotPrefix, at))
	s, _ := decodeSlot(value) // the scan of the slots reports it
	return s
}

func (c *checker) flaw(row *Row, format string, args ...any) {
	flaw := Flaw{Path: c.PathOf(row), What: fmt.Sprintf(format, args...)}
	if flaw.Path == "" {
		flaw.What = "object " + row.ID().String() + ": " + flaw.What
	}
	c.report(flaw)
}

func (c *checker) folder(id api.ObjectID) *folderTally {
	if c.folders[id] == nil {
		c.folders[id] = &folderTally{}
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
	c.counts.tally(row, +1)
	if !row.Known.IsEmpty() {
		if err := row.Known.Validate(); err != nil {
			c.flaw(row, "%v", err)
		}
	}
	if proper := row.Known.Proper(); !c.merging && !proper.CoveredBy(c.known) {
		c.flaw(row, "it has a version that the replica does not know of")
	}
	for _, key := range indexKeys(row) {
		if _, found := c.get(key); !found {
			c.flaw(row, "it is missing from index %q", key[:1])
		}
	}
}

func (c *checker) checkSpots(row *Row) {
	claims := row.Object().Claims()
	if row.isDir() {
		claims = row.folderClaims()
		tally := c.folder(row.ID())
		tally.children, tally.subdirs, tally.locals = tally.children+row.Children, tally.subdirs+row.Subdirs, tally.locals+row.Locals
	} else if row.Visible() && !slices.Contains(row.Object().Sides(), row.Side()) {
		c.flaw(row, "it shows a version that it does not have")
	}
	if !slices.EqualFunc(claims, row.Spots, func(claim api.Claim, spot Spot) bool { return spot.Orphan || claim == spot.Claim }) {
		c.flaw(row, "it is not shown where its records say")
	}
	for _, spot := range row.Spots {
		c.folder(spot.Place.Parent).locals -= count(row.Local)
		if c.folder(spot.Place.Parent).children--; row.isDir() {
			c.folder(row.ID()).parent = spot.Place.Parent
		}
		if s := c.slot(spot.slot()); !slices.Contains(s.claimants(), row.ID()) {
			c.flaw(row, "it is missing from its folder")
		}
	}
}

func (c *checker) checkSlot(key string, value []byte) {
	at := placeOfKey(key)
	s, err := decodeSlot(value)
	flaw := func(what string) { c.report(Flaw{c.Path(at), what}) }
	if err != nil {
		flaw("its entry in its folder cannot be read")
	}
	for _, id := range s.claimants() {
		switch row := c.row(id); {
		case row.empty():
			flaw("its record is missing")
		case len(row.spotsIn(at)) == 0 || row.isDir() != slices.Contains(s.dirs, id) || row.isDir() && row.host() != s.dirs[0]:
			flaw("its folder lists an object that does not belong there")
		}
	}
	if s.conflict {
		if _, listed := c.get(placeKey(conflictPrefix, at)); !listed {
			flaw("it is missing from the list of conflicts")
		}
	}
	if s.clashes() && c.slot(api.Place{Parent: at.Parent, Name: s.alias}).aliasOf != at.Name {
		flaw("a file that lost this name has no other")
	}
	c.folder(at.Parent).subdirs -= count(len(s.dirs) > 0)
}

func (c *checker) checkCounts() {
	rooted := map[api.ObjectID]bool{api.Root: true}
	for _, id := range slices.SortedFunc(maps.Keys(c.folders), api.ObjectID.Compare) {
		tally := c.folders[id]
		if tally.children != 0 || tally.subdirs != 0 || tally.locals != 0 {
			c.flaw(c.row(id), "the folder's count of its entries is wrong")
		}
		var above []api.ObjectID
		at := id
		for ; !rooted[at] && c.folders[at] != nil && len(above) <= len(c.folders); at = c.folders[at].parent {
			above = append(above, at)
		}
		if !rooted[at] && !tally.parent.IsZero() {
			c.flaw(c.row(id), "the folder cannot be reached from the top")
		}
		for _, passed := range above {
			rooted[passed] = true // one report for each branch is enough
		}
	}
	if c.counts.objects != c.objects || c.counts.tombstones != c.tombstones || c.counts.shown != c.shown {
		c.report(Flaw{What: fmt.Sprintf("it counts %d objects, %d deleted names and %d bytes, and has %d, %d and %d",
			c.objects, c.tombstones, c.shown, c.counts.objects, c.counts.tombstones, c.counts.shown)})
	}
}

// PathOf returns where a row is shown, or else was last; or nothing.
func (s *Snapshot) PathOf(row *Row) string {
	switch {
	case row.ID() == api.Root:
		return "."
	case len(row.Spots) > 0:
		return s.Path(row.Spots[0].Place)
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
		case len(dir.Spots) > 0:
			at = dir.Spots[0].Place
		default:
			at = name.Place
		}
		names = append(names, at.Name)
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}
