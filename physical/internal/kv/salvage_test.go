package kv

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"ficus/api"
	"ficus/physical/internal/kv/badgerfile"
)

// crashed returns a copy of an open database's folder, as a kill would leave it.
func crashed(t *testing.T, dir string) string {
	copied := filepath.Join(t.TempDir(), "copy")
	check(t, os.Remove(filepath.Join(dir, "ballast")))
	check(t, os.CopyFS(copied, os.DirFS(dir)))
	return copied
}

func onlyFile(t *testing.T, dir, extension string) string {
	paths, err := badgerfile.FilesIn(filepath.Join(dir, Folder), extension)
	if check(t, err); len(paths) != 1 {
		t.Fatalf("there are %d %s files", len(paths), extension)
	}
	return paths[0]
}

// salvage checks that a wreck gives nothing wrong without calling it stale, and
// returns how many keys are stale or missing.
func salvage(t *testing.T, dir string, want model) (doubtful int) {
	t.Helper()
	damaged, err := OpenWreck(dir)
	check(t, err)
	remains, err := damaged.Table("t", filepath.Join(dir, "t"))
	check(t, err)
	seen := map[string]bool{}
	check(t, remains.Each("", func(r Remnant) error {
		value, exists := want[r.Key]
		if seen[r.Key] = true; r.Stale {
			doubtful++
		} else if !exists || !bytes.Equal(r.Value, value) {
			t.Fatalf("key %q has %.20q for certain, want %.20q", r.Key, r.Value, value)
		}
		return nil
	}))
	for key := range want {
		if !seen[key] {
			if doubtful++; remains.Whole(key) {
				t.Fatalf("key %q is gone, and not said to be", key)
			}
		}
	}
	return doubtful
}

func TestSalvageNeverVouchesForWhatIsOutOfDate(t *testing.T) {
	dir, want, random := t.TempDir(), model{}, rand.New(rand.NewPCG(1, 2))
	for run := range 3 {
		db, table := open(t, dir)
		tx := table.Begin()
		for range 400 {
			key := fmt.Sprint(random.IntN(500))
			if want[key] = fmt.Appendf(nil, "%s in run %50d", key, run); random.IntN(4) == 0 {
				delete(want, key)
				tx.Delete(key)
			} else {
				tx.Set(key, want[key])
			}
		}
		check(t, tx.Commit())
		if run == 0 {
			want["long"] = bytes.Repeat([]byte("part"), partSize/4+9)
			set(t, table, "long", want["long"])
		}
		check(t, db.Close())
	}
	if doubtful := salvage(t, dir, want); doubtful > 0 {
		t.Fatalf("%d keys of a sound database are doubtful", doubtful)
	}
	tables, err := badgerfile.FilesIn(filepath.Join(dir, Folder), ".sst")
	check(t, err)
	total := 0
	for i := range 40 {
		path, position := tables[1+i%2], random.Float64()
		choose := func(data []byte) int { return int(position * float64(len(data))) }
		if i < 4 {
			choose = func(data []byte) int { return len(data) - 1 - 20*i } // the index
		}
		flip(t, path, choose)
		doubtful := salvage(t, dir, want)
		if total += doubtful; doubtful > len(want)/3 {
			t.Errorf("one byte made %d of %d keys doubtful", doubtful, len(want))
		}
		flip(t, path, choose)
	}
	check(t, os.Remove(tables[1]))
	if total == 0 || salvage(t, dir, want) == 0 {
		t.Error("the damage had no effect")
	}
}

func TestRotInTheLogIsToldFromATornEnd(t *testing.T) {
	dir, want := t.TempDir(), model{}
	_, table := open(t, dir)
	for _, key := range []string{"first", "second", "third"} {
		want[key] = []byte("the " + key)
		set(t, table, key, want[key])
		check(t, table.Sync())
	}
	dir = crashed(t, dir)
	log := onlyFile(t, dir, ".mem")
	in := func(key string) func([]byte) int {
		return func(data []byte) int { return bytes.Index(data, want[key]) + 1 }
	}

	original, err := os.ReadFile(log)
	check(t, err)
	flip(t, log, in("second"))
	_, err = Open(dir, quiet)
	wantError(t, err, api.ErrDamaged)
	if doubtful := salvage(t, dir, want); doubtful != 2 {
		t.Errorf("%d keys are doubtful, want the lost one and the one before", doubtful)
	}

	check(t, os.WriteFile(log, original, 0o600))
	flip(t, log, in("third"))
	_, table = open(t, dir)
	delete(want, "third")
	want.compareAll(t, table)
}

func TestManifestCutShortAfterACrashIsRefused(t *testing.T) {
	dir := t.TempDir()
	table, manifest := filled(t, dir), filepath.Join(dir, Folder, "MANIFEST")
	check(t, os.Remove(filepath.Join(dir, Folder, badgerfile.ManifestSum)))
	info, err := os.Stat(manifest)
	check(t, err)
	check(t, os.Truncate(manifest, info.Size()-1))
	_, err = Open(dir, quiet)
	wantError(t, err, api.ErrDamaged)
	want := model{}
	for i := range filledKeys {
		want[fmt.Sprint(i)] = fmt.Appendf(nil, "value %d.", i)
	}
	if onlyFile(t, dir, ".sst") != table || salvage(t, dir, want) > 0 {
		t.Error("the table that the manifest omits was not salvaged")
	}
}

func TestRotInFilesThatHoldNothingIsHarmless(t *testing.T) {
	dir := t.TempDir()
	filled(t, dir)
	for _, path := range []string{filepath.Join(dir, Folder, "KEYREGISTRY"), onlyFile(t, dir, ".vlog")} {
		flip(t, path, func([]byte) int { return 3 })
	}
	_, table := open(t, dir)
	model{"1500": []byte("value 1500.")}.compare(t, table, "1500", "1500", 2)
}

func FuzzRedo(f *testing.F) {
	path, group := filepath.Join(f.TempDir(), RedoFile), newTree()
	group.ReplaceOrInsert(entry{key: "key", value: []byte("value")})
	check(f, writeRedo(path, group))
	seed, err := os.ReadFile(path)
	check(f, err)
	f.Add(seed)
	f.Fuzz(func(_ *testing.T, data []byte) { decodeRedo(data) })
}
