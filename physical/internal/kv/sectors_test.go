package kv

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"ficus/api"
	"ficus/physical/internal/kv/badgerfile"
)

const sectorSize = 4096

// garblings returns what may stand in place of the sector at an offset.
func garblings(data []byte, at int, random *rand.Rand) map[string][]byte {
	size := min(sectorSize, len(data)-at)
	noise := make([]byte, size)
	for i := range noise {
		noise[i] = byte(random.Uint32())
	}
	all := map[string][]byte{"noise": noise, "zeros": make([]byte, size), "ones": bytes.Repeat([]byte{0xff}, size)}
	if at >= sectorSize {
		all["an earlier sector"] = data[random.IntN(at/sectorSize)*sectorSize:][:size]
	}
	return all
}

func overwrite(t *testing.T, path string, at int, data []byte) {
	t.Helper()
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	check(t, err)
	_, err = file.WriteAt(data, int64(at))
	check(t, errors.Join(err, file.Close()))
}

// eachGarbling garbles the used sectors of some files one at a time, in each way.
func eachGarbling(t *testing.T, paths []string, try func(t *testing.T, endOfLog bool)) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, path := range paths {
		data, err := os.ReadFile(path)
		check(t, err)
		for at, used := 0, len(bytes.TrimRight(data, "\x00")); at < used; at += sectorSize {
			for name, garbled := range garblings(data, at, random) {
				t.Run(fmt.Sprintf("%s at %d of %s", name, at, filepath.Base(path)), func(t *testing.T) {
					overwrite(t, path, at, garbled)
					defer overwrite(t, path, at, data[at:at+len(garbled)])
					try(t, filepath.Ext(path) == ".mem" && at+sectorSize >= used)
				})
			}
		}
	}
}

const layeredKeys = 600

// layered makes an open database whose keys have earlier values and removals in a
// compacted table, a fresh one and the log.
func layered(t *testing.T, dir string) (db *DB, table *Table, want model) {
	want, random := model{}, rand.New(rand.NewPCG(3, 4))
	for layer := range 3 {
		db, table = open(t, dir)
		if layer == 1 {
			check(t, db.compact())
		}
		for range 6 {
			tx := table.Begin()
			for range 80 {
				key := fmt.Sprint(random.IntN(layeredKeys))
				if want[key] = fmt.Appendf(nil, "%s in layer %30d", key, layer); random.IntN(4) == 0 {
					delete(want, key)
					tx.Delete(key)
				} else {
					tx.Set(key, want[key])
				}
			}
			check(t, errors.Join(tx.Commit(), table.Sync()))
		}
		if layer < 2 {
			check(t, db.Close())
		}
	}
	return db, table, want
}

// rightOrDamaged reads in every way, and counts the failures. Before each read it calls reset.
func (m model) rightOrDamaged(t *testing.T, r Reader, reset func()) (failures int) {
	failed := func(err error) bool {
		if reset(); err != nil {
			wantError(t, err, api.ErrDamaged)
			failures++
		}
		return err != nil
	}
	for i := range layeredKeys {
		key := fmt.Sprint(i)
		value, found, err := r.Get(key)
		if wanted, exists := m[key]; !failed(err) && (found != exists || !bytes.Equal(value, wanted)) {
			t.Fatalf("key %s has %q, want %q", key, value, wanted)
		}
	}
	keys := slices.Sorted(maps.Keys(m))
	for _, prefix := range []string{"", "1", "2", "3", "4", "5", "6", "7", "8", "9"} {
		left := slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return !strings.HasPrefix(key, prefix) })
		err := r.Scan(prefix, "", func(key string, value []byte) bool {
			if len(left) == 0 || key != left[0] || !bytes.Equal(value, m[key]) {
				t.Fatalf("the scan of %q gave %s with %q, and should go on with %.20q", prefix, key, value, left)
			}
			left = left[1:]
			return true
		})
		if !failed(err) && len(left) > 0 {
			t.Fatalf("the scan of %q ended %d keys early", prefix, len(left))
		}
	}
	return failures
}

func databaseFiles(t *testing.T, dir string) []string {
	tables, err := badgerfile.FilesIn(filepath.Join(dir, Folder), ".sst")
	check(t, err)
	return append(tables, filepath.Join(dir, Folder, "MANIFEST"), onlyFile(t, dir, ".mem"))
}

func TestNoGarbledSectorOfAnOpenDatabaseGivesAWrongAnswer(t *testing.T) {
	dir := t.TempDir()
	db, table, want := layered(t, dir)
	snapshot, err := table.Snapshot() // which builds no filter in the background
	check(t, err)
	// Each read must find the damage by itself.
	forget, failures := func() { db.damage.Store(nil) }, 0
	eachGarbling(t, databaseFiles(t, dir), func(t *testing.T, _ bool) {
		table.Rest()
		failures += want.rightOrDamaged(t, snapshot, forget)
		wantError(t, db.Verify(), api.ErrDamaged)
		forget()
	})
	if failures == 0 {
		t.Error("no read met any damage")
	}
	check(t, db.Verify())
	want.compareAll(t, table)
}

func TestNoGarbledSectorAfterACrashIsOpenedOrSalvagedWrongly(t *testing.T) {
	dir := t.TempDir()
	_, _, want := layered(t, dir)
	dir = crashed(t, dir)
	log := onlyFile(t, dir, ".mem")
	check(t, os.Truncate(log, 16*sectorSize)) // the rest is zeros
	eachGarbling(t, databaseFiles(t, dir), func(t *testing.T, endOfLog bool) {
		if endOfLog {
			return // that looks like a torn commit
		}
		_, err := Open(dir, quiet)
		wantError(t, err, api.ErrDamaged)
		salvage(t, dir, want)
	})
}

func TestASoundBlockInAnothersPlaceIsDamage(t *testing.T) {
	dir := t.TempDir()
	db, table := open(t, dir)
	for i := range 500 {
		set(t, table, fmt.Sprintf("%03d", i), make([]byte, 3000)) // one block each
	}
	check(t, db.Close())
	db, table = open(t, dir)
	path := onlyFile(t, dir, ".sst")
	data, err := os.ReadFile(path)
	check(t, err)
	starts := map[int]int{}      // by length
	blockOf := func(i int) int { // a block begins with two lengths and its first key
		return bytes.Index(data, table.disk.storedKey(fmt.Sprintf("%03d", i))) - 4
	}
	for i := range 100 {
		start, end := blockOf(i), blockOf(i+1)
		if earlier, found := starts[end-start]; found {
			overwrite(t, path, earlier, data[start:end])
			break
		}
		starts[end-start] = start
	}
	wantError(t, table.Scan("", "", func(string, []byte) bool { return true }), api.ErrDamaged)
	check(t, db.Close())
	_, err = Open(dir, quiet)
	wantError(t, err, api.ErrDamaged)
}

func TestZerosOverWholeRecordsOfTheManifestAreDamage(t *testing.T) {
	dir, want := t.TempDir(), model{}
	manifest := filepath.Join(dir, Folder, "MANIFEST")
	var ends []int
	// Badger's record of a table is 12 bytes long, so zeros over two look like three empty ones.
	for _, key := range []string{"a", "b", "c", "d"} {
		db, table := open(t, dir)
		want[key] = []byte(key)
		set(t, table, key, want[key])
		check(t, db.Close())
		info, err := os.Stat(manifest)
		check(t, err)
		ends = append(ends, int(info.Size()))
	}
	check(t, os.Remove(filepath.Join(dir, Folder, badgerfile.ManifestSum)))
	overwrite(t, manifest, ends[0], make([]byte, ends[2]-ends[0]))
	_, err := Open(dir, quiet)
	wantError(t, err, api.ErrDamaged)
	if doubtful := salvage(t, dir, want); doubtful > 0 {
		t.Errorf("%d keys are doubtful", doubtful)
	}
}

func TestReadsOutlastTheTablesThatTheyBeganIn(t *testing.T) {
	db, table, want := layered(t, t.TempDir())
	snapshot, err := table.Snapshot()
	check(t, err)
	defer snapshot.Close()
	seen := model{}
	churn := sync.OnceFunc(func() {
		for range 10 {
			set(t, table, "1", make([]byte, 1<<20))
			check(t, table.Sync())
		}
		check(t, db.compact())
	})
	check(t, snapshot.Scan("", "", func(key string, value []byte) bool {
		if churn(); seen[key] != nil {
			t.Fatalf("key %s came twice", key)
		}
		seen[key] = value
		return true
	}))
	if !maps.EqualFunc(seen, want, bytes.Equal) {
		t.Fatalf("the scan gave %d keys, which are not the %d of its snapshot", len(seen), len(want))
	}
}
