package kv

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"ficus/api"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err, kind error) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Fatalf("got %v, want %v", err, kind)
	}
}

var quiet = slog.New(slog.DiscardHandler)

func open(t testing.TB, dir string) (*DB, *Table) {
	t.Helper()
	db, err := Open(dir, quiet)
	check(t, err)
	t.Cleanup(func() { _ = db.Close() })
	table, err := db.Table("t", filepath.Join(dir, "t"))
	check(t, err)
	return db, table
}

func set(t testing.TB, table *Table, key string, value []byte) {
	t.Helper()
	tx := table.Begin()
	tx.Set(key, value)
	check(t, tx.Commit())
}

type model map[string][]byte

func (m model) compare(t *testing.T, r Reader, prefix, from string, limit int) {
	t.Helper()
	var want, got []string
	for _, key := range slices.Sorted(maps.Keys(m)) {
		if strings.HasPrefix(key, prefix) && key >= from && len(want) < limit {
			want = append(want, key)
		}
	}
	check(t, r.Scan(prefix, from, func(key string, value []byte) bool {
		if !bytes.Equal(value, m[key]) {
			t.Fatalf("scan gave a wrong value for %q", key)
		}
		got = append(got, key)
		return len(got) < limit
	}))
	if !slices.Equal(got, want) {
		t.Fatalf("scan(%q, %q) = %q, want %q", prefix, from, got, want)
	}
	value, found, err := r.Get(from)
	check(t, err)
	if wanted, exists := m[from]; found != exists || !bytes.Equal(value, wanted) {
		t.Fatalf("get(%q) found %v with %d bytes, want %v with %d", from, found, len(value), exists, len(wanted))
	}
}

func (m model) compareAll(t *testing.T, r Reader) {
	t.Helper()
	m.compare(t, r, "", "", len(m)+1)
}

func exercise(t *testing.T, table *Table, reopen func(*Table) *Table) {
	rng := rand.New(rand.NewPCG(1, 2))
	word := func(most int) string {
		letters := make([]byte, rng.IntN(most+1))
		for i := range letters {
			letters[i] = "\x00ab\xff"[rng.IntN(4)]
		}
		return string(letters)
	}
	state := model{}
	for step := range 600 {
		tx, next := table.Begin(), maps.Clone(state)
		for range rng.IntN(12) {
			key, size := word(4), rng.IntN(20)
			if rng.IntN(150) == 0 {
				size = partSize*rng.IntN(7) + rng.IntN(2)
			}
			if rng.IntN(3) == 0 {
				tx.Delete(key)
				delete(next, key)
			} else {
				next[key] = bytes.Repeat([]byte{byte(step)}, size)
				tx.Set(key, next[key])
			}
		}
		next.compare(t, tx, word(2), word(4), 1+rng.IntN(100))
		if rng.IntN(8) > 0 {
			check(t, tx.Commit())
			state = next
		}
		switch rng.IntN(60) {
		case 0:
			check(t, table.Sync())
			table = reopen(table)
			state.compareAll(t, table)
		case 1, 2, 3:
			check(t, table.Sync())
		}
		state.compare(t, table, word(2), word(4), 1+rng.IntN(100))
	}
}

func TestMemoryTableMatchesMap(t *testing.T) { exercise(t, NewMemory(), (*Table).Durable) }

func TestDiskTableMatchesMap(t *testing.T) {
	dir := t.TempDir()
	db, table := open(t, dir)
	exercise(t, table, func(*Table) *Table {
		check(t, db.Close())
		db, table = open(t, dir)
		return table
	})
}

func bothKinds(t *testing.T, test func(*testing.T, *Table)) {
	t.Run("memory", func(t *testing.T) { test(t, NewMemory()) })
	t.Run("disk", func(t *testing.T) {
		_, table := open(t, t.TempDir())
		test(t, table)
	})
}

func TestFailedGroupIsRetriedAndStaysOutOfSnapshots(t *testing.T) {
	bothKinds(t, func(t *testing.T, table *Table) {
		set(t, table, "a", []byte("1"))
		check(t, table.Sync())
		freed := make(chan struct{})
		table.BeforeCommit(func() error {
			select {
			case <-freed:
				return nil
			default:
				return api.ErrNoSpace
			}
		})
		set(t, table, "a", []byte("2"))
		set(t, table, "b", []byte("2"))
		wantError(t, table.Sync(), api.ErrNoSpace)
		set(t, table, "b", []byte("3"))
		latest := model{"a": []byte("2"), "b": []byte("3")}
		latest.compareAll(t, table)
		before, err := table.Snapshot()
		check(t, err)
		defer before.Close()

		close(freed)
		check(t, table.Sync())
		after, err := table.Snapshot()
		check(t, err)
		defer after.Close()
		model{"a": []byte("1")}.compareAll(t, before)
		latest.compareAll(t, after)
	})
}

func TestFailedFsyncRefusesWritesForGood(t *testing.T) {
	bothKinds(t, func(t *testing.T, table *Table) {
		broken := errors.New("fsync failed")
		table.BeforeCommit(func() error { return broken })
		set(t, table, "a", nil)
		wantError(t, table.Sync(), broken)
		tx := table.Begin()
		tx.Delete("a")
		wantError(t, tx.Commit(), broken)
	})
}

func TestVisitMayWrite(t *testing.T) {
	bothKinds(t, func(t *testing.T, table *Table) {
		for i := range 200 {
			set(t, table, fmt.Sprint("k", i), nil)
		}
		visited := 0
		check(t, table.Scan("k", "", func(key string, _ []byte) bool {
			set(t, table, key+"+", nil)
			if visited++; visited%50 == 0 {
				check(t, table.Sync())
			}
			return true
		}))
		if visited != 200 {
			t.Fatalf("visited %d keys of 200", visited)
		}
	})
}

func TestLimitsAndClosing(t *testing.T) {
	bothKinds(t, func(t *testing.T, table *Table) {
		tx := table.Begin()
		tx.Set(strings.Repeat("k", maxKey+1), nil)
		wantError(t, tx.Commit(), api.ErrTooBig)
		check(t, table.Close())
		_, _, err := table.Get("a")
		wantError(t, err, api.ErrClosed)
	})
}

func TestDurableDropsUnsyncedWrites(t *testing.T) {
	table := NewMemory()
	set(t, table, "a", nil)
	check(t, table.Sync())
	set(t, table, "b", nil)
	backup := table.Durable()
	set(t, backup, "c", nil)
	model{"a": nil, "c": nil}.compareAll(t, backup)
	model{"a": nil, "b": nil}.compareAll(t, table)
}

func TestGroupCommitsUnasked(t *testing.T) {
	_, table := open(t, t.TempDir())
	committed := make(chan struct{})
	table.BeforeCommit(func() error { close(committed); return nil })
	set(t, table, "a", nil)
	select {
	case <-committed:
	case <-time.After(time.Minute):
		t.Fatal("no commit")
	}
}

func TestTablesAreApartAndDropLeavesNothing(t *testing.T) {
	dir := t.TempDir()
	db, short := open(t, dir)
	long, err := db.Table("ta", filepath.Join(dir, "ta"))
	check(t, err)
	_, err = db.Table("ta", dir)
	wantError(t, err, api.ErrBusy)
	huge := bytes.Repeat([]byte("0123456789abcde"), 12<<20/15)
	set(t, long, "b", []byte("kept"))
	set(t, short, "ab", huge)
	for i := range 5000 {
		set(t, short, fmt.Sprint(i), nil)
	}
	check(t, short.Sync())
	model{"ab": huge}.compare(t, short, "a", "ab", 2)
	check(t, short.Drop())

	short, err = db.Table("t", filepath.Join(dir, "t"))
	check(t, err)
	model{}.compareAll(t, short)
	model{"b": []byte("kept")}.compareAll(t, long)
	if len(short.disk.parts) > 0 {
		t.Fatalf("parts are left: %v", short.disk.parts)
	}
}

func BenchmarkCommit(b *testing.B) {
	_, table := open(b, b.TempDir())
	value := make([]byte, 100)
	for i := 0; b.Loop(); i++ {
		set(b, table, fmt.Sprintf("%09d", i), value)
	}
}

func BenchmarkSync(b *testing.B) {
	_, table := open(b, b.TempDir())
	for b.Loop() {
		set(b, table, "a", nil)
		check(b, table.Sync())
	}
}

func BenchmarkGet(b *testing.B) {
	const keys = 200_000
	_, table := open(b, b.TempDir())
	for i := range keys {
		set(b, table, fmt.Sprint(i), make([]byte, 100))
	}
	check(b, table.Sync())
	for b.Loop() {
		_, _, err := table.Get(fmt.Sprint(rand.IntN(keys)))
		check(b, err)
	}
}
