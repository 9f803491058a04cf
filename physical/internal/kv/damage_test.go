package kv

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"ficus/api"
)

const filledKeys = 2000

// filled makes a closed database with one table file, and returns that file.
func filled(t *testing.T, dir string) string {
	db, table := open(t, dir)
	for i := range filledKeys {
		set(t, table, fmt.Sprint(i), fmt.Appendf(nil, "value %d.", i))
	}
	check(t, db.Close())
	files, err := filepath.Glob(filepath.Join(dir, "db", "*.sst"))
	check(t, err)
	return files[0]
}

// flip changes a byte in place, at the offset that choose picks.
func flip(t *testing.T, path string, choose func([]byte) int) {
	data, err := os.ReadFile(path)
	check(t, err)
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	check(t, err)
	at := choose(data)
	_, err = file.WriteAt([]byte{data[at] ^ 0x40}, int64(at))
	check(t, err)
	check(t, file.Close())
}

func inValue(data []byte) int { return bytes.Index(data, []byte("value 1500.")) }

func TestRotWhileOpenIsNeverAbsence(t *testing.T) {
	for name, read := range map[string]func(*DB, *Table) error{
		"get":     func(_ *DB, table *Table) error { _, _, err := table.Get("1500"); return err },
		"scan":    func(_ *DB, table *Table) error { return table.Scan("", "", func(string, []byte) bool { return true }) },
		"verify":  func(db *DB, _ *Table) error { return db.Verify() },
		"compact": func(db *DB, _ *Table) error { return db.compact() },
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			path := filled(t, dir)
			db, table := open(t, dir)
			flip(t, path, inValue)
			wantError(t, read(db, table), api.ErrDamaged)
			set(t, table, "a", nil)
			wantError(t, table.Sync(), api.ErrDamaged)
		})
	}
}

func TestOpenRefusesDamageAndDestroysNothing(t *testing.T) {
	dir := t.TempDir()
	path := filled(t, dir)
	manifest := filepath.Join(dir, "db", "MANIFEST")
	refused := func() {
		t.Helper()
		_, err := Open(dir, quiet)
		wantError(t, err, api.ErrDamaged)
	}
	for _, file := range []string{path, manifest} {
		check(t, os.Rename(file, file+"~"))
		refused()
		check(t, os.Rename(file+"~", file))
		for _, choose := range []func([]byte) int{
			func([]byte) int { return 0 },
			func(data []byte) int { return len(data) / 2 },
			func(data []byte) int { return len(data) - 4 },
			func(data []byte) int { return len(data) - 20 },
		} {
			flip(t, file, choose)
			refused()
			flip(t, file, choose)
		}
	}
	_, table := open(t, dir)
	model{"1500": []byte("value 1500.")}.compare(t, table, "1500", "1500", 2)
}

func TestEmptyOrForgedValueIsDamage(t *testing.T) {
	db, table := open(t, t.TempDir())
	for _, stored := range []string{"", "\x00\x00\x00\x00\x00value", "\x00\x00\x00\x00\x01part"} {
		check(t, db.write([]record{{table.disk.storedKey("a"), append([]byte{}, stored...)}}))
		set(t, table, "b", nil)
		check(t, table.Sync())
		_, _, err := table.Get("a")
		wantError(t, err, api.ErrDamaged)
	}
}

func TestOpenAfterACrashReplaysOnlyAWholeRedoFile(t *testing.T) {
	dir := t.TempDir()
	db, table := open(t, dir)
	set(t, table, "gone", nil)
	check(t, db.Close())
	group := newTree()
	group.ReplaceOrInsert(entry{key: "gone", deleted: true})
	group.ReplaceOrInsert(entry{key: "new", value: []byte("1")})
	redo := table.disk.redoPath
	check(t, writeRedo(redo, group))
	for _, leftover := range []string{redo + ".new", dir + "/db/00009.mem", dir + "/db/000009.vlog"} {
		check(t, os.WriteFile(leftover, nil, 0o600))
	}

	middle := func(data []byte) int { return len(data) / 2 }
	flip(t, redo, middle)
	db, err := Open(dir, quiet)
	check(t, err)
	_, err = db.Table("t", filepath.Dir(redo))
	wantError(t, err, api.ErrDamaged)
	check(t, db.Close())

	flip(t, redo, middle)
	_, table = open(t, dir)
	model{"new": []byte("1")}.compareAll(t, table)
	_, err = os.Stat(redo)
	wantError(t, err, os.ErrNotExist)
}
