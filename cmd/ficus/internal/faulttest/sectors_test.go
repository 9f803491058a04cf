package faulttest

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

const (
	sectorSize  = 4096
	sectorFiles = 600
)

// sector is a kind of place in the database.
type sector struct {
	name, pattern string
	// find returns an offset within such a sector of the largest file that matches.
	find func(data []byte) int
	// primary says that it holds what cannot be derived again, so a peer must have that.
	primary bool
}

// middleMatch finds a block by the key that it starts with. Each byte counts as one character.
func middleMatch(pattern string) func([]byte) int {
	return func(data []byte) int {
		ascii := slices.Clone(data)
		for i := range ascii {
			ascii[i] = min(ascii[i], 0x7f)
		}
		found := regexp.MustCompile("(?s)"+pattern).FindAllIndex(ascii, -1)
		return found[len(found)/2][0]
	}
}

// founderRecord finds an admission with no issuer: an id, a key, the right to write and the name a.
func founderRecord(data []byte) int {
	for at := range len(data) - 64 {
		if head := data[at:]; bytes.HasPrefix(head, []byte{8 + 8 + 32 + 1 + 1 + 64, 0, 0, 0, 0, 0, 0, 0, 0}) && head[50] == 'a' {
			return at
		}
	}
	panic("the table has no founder")
}

// indexStart reads a table's footer: the index, its length, a checksum, and that's length.
func indexStart(data []byte) int {
	end := len(data) - 4 - int(binary.BigEndian.Uint32(data[len(data)-4:])) - 4
	return end - int(binary.BigEndian.Uint32(data[end:]))
}

var sectors = []sector{
	{"the index by stamp", "*.sst", middleMatch(`\x00\x00.\x00\x10.{16}i`), false},
	{"folder entries", "*.sst", middleMatch(`\x00\x00.\x00\x10.{16}s`), false},
	{"records", "*.sst", middleMatch(`\x00\x00.\x00\x10.{16}o`), true},
	{"the founder's record", "*.sst", founderRecord, true},
	{"small contents", "*.sst", middleMatch(`\x00\x00.\x00\x10.{16}B`), true},
	{"the last block and the start of the index", "*.sst", indexStart, true},
	{"the Bloom filter", "*.sst", func(data []byte) int { return indexStart(data) + sectorSize }, false},
	{"the footer", "*.sst", func(data []byte) int { return len(data) - 1 }, false},
	{"the manifest", "MANIFEST", func([]byte) int { return 0 }, false},
	{"the log", "*.mem", func([]byte) int { return 0 }, false},
}

// corrupt overwrites a sector: with noise, zeros, ones, or another sector of the same file.
func (s sector) corrupt(n *rig.Node, how string) {
	paths, err := filepath.Glob(filepath.Join(n.Home, "db", s.pattern))
	rig.Check(n.T, err)
	var path string
	var data []byte
	for _, other := range paths {
		read, err := os.ReadFile(other)
		if rig.Check(n.T, err); len(read) > len(data) {
			path, data = other, read
		}
	}
	at := s.find(data) / sectorSize * sectorSize
	size := min(sectorSize, len(data)-at)
	garbled := map[string][]byte{
		"noise": noise(s.name, size), "zeros": make([]byte, size), "ones": bytes.Repeat([]byte{0xff}, size),
		"misplaced": slices.Concat(data[len(data)/3:], data)[:size],
	}[how]
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	rig.Check(n.T, err)
	_, err = file.WriteAt(garbled, int64(at))
	rig.Check(n.T, errors.Join(err, file.Close()))
}

func TestAGarbledSectorHidesNothingAndRepairRemovesNothing(t *testing.T) {
	t.Parallel()
	source, ways := t.TempDir(), []string{"noise", "zeros", "ones", "misplaced"}
	for i := range sectorFiles {
		rig.Check(t, os.WriteFile(filepath.Join(source, fmt.Sprint("f", i)), fmt.Append(nil, i), 0o644))
	}
	for i, s := range sectors {
		for j := range soakOr(len(ways), 1) {
			how := ways[(i+j)%len(ways)]
			t.Run(s.name+"/"+how, func(t *testing.T) {
				t.Parallel()
				corruptSyncAndRepair(t, source, s, how)
			})
		}
	}
}

func corruptSyncAndRepair(t *testing.T, source string, s sector, how string) {
	nodes := rig.Volume(t, map[bool][]string{false: {"a", "b"}, true: {"a", "b", "c"}}[s.primary]...)
	a, b, others := nodes[0], nodes[1], nodes[2:]
	b.Must("offline")
	a.Must("import", source, a.Path("many"))
	for _, c := range others {
		c.Sync()
		c.Must("offline")
	}
	a.Restart() // which makes a table
	a.Sh("echo logged > logged; sync logged")
	count := func(n *rig.Node) string { return n.Try("cat many/* > /dev/null; ls many | wc -l").Out }
	whole := fmt.Sprintln(sectorFiles)

	s.corrupt(a, how)
	b.Must("online")
	if said := b.Run("sync"); said.Status == 0 {
		rig.Equal(t, "b's files after it said "+said.Out, count(b), whole)
	} else if !strings.Contains(said.Out+said.Err, "damaged") {
		t.Errorf("sync does not name the cause: %+v", said)
	}
	if listed := a.Try("ls many"); listed.Status == 0 {
		rig.Equal(t, "the files listed", strings.Count(listed.Out, "\n"), sectorFiles)
	}
	rig.Equal(t, "whether fsck finds it", fsck(a).Database != "", true)

	fsck(a, "--repair")
	// The peer that knows least is the first to repair it.
	a.Run("sync")
	for _, c := range others {
		c.Must("online")
	}
	for _, n := range nodes {
		rig.Eventually(t, n.Name+" has every file", func() bool { return n.Run("sync").Status == 0 && count(n) == whole })
	}
	for _, n := range nodes {
		n.Sh("diff -r many " + source)
		n.Expect("logged", "logged\n")
		expectClean(n)
	}
}

// The counters, which say which member a node is, lie just before the members' records.
func TestAFounderThatLosesItsCountersAndItsRecordIsRepaired(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	populate(a)
	a.Sync()
	a.Stop()
	for before := range 3 {
		sector{pattern: "*.sst", find: func(data []byte) int { return founderRecord(data) - (2-before)*sectorSize }}.corrupt(a, "zeros")
	}
	b.Must("offline")
	fsck(a, "--repair")
	// It may have lost b's record too, and then waits to be called.
	rig.Equal(t, "the status of a sync that has reached no peer", a.Run("sync").Status, 3)
	b.Must("online")
	rig.Eventually(t, "a is repaired", func() bool { return b.Run("sync").Status == 0 })
	a.SameTree(b.Dir)
	rig.Equal(t, "the files", a.Sh("ls many | wc -l"), "200")
}
