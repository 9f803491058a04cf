package kv

import (
	"fmt"
	"math/rand/v2"
	"testing"
)

// Keys come and go while filters are built, filled and dropped, and while groups
// are committed. Some are added and deleted within one group.
func TestShortCutsNeverChangeAnAnswer(t *testing.T) {
	dir, random := t.TempDir(), rand.New(rand.NewPCG(1, 2))
	db, table := open(t, dir)
	model, excluded := map[string]bool{}, 0
	someKey := func() string { return fmt.Sprint(random.IntN(1 << random.IntN(16))) }
	expect := func(key string) {
		t.Helper()
		if _, found, err := table.Get(key); err != nil || found != model[key] {
			t.Fatalf("key %s: found %v, %v", key, found, err)
		}
	}
	for i := range 20_000 {
		tx := table.Begin()
		for range 1 + random.IntN(3) {
			switch key := someKey(); {
			case model[key]:
				tx.Delete(key)
				model[key] = false
			case random.IntN(4) == 0:
				tx.Set(key, []byte{1})
				model[key] = true
			default:
				tx.Add(key)
				model[key] = true
			}
			if random.IntN(8) == 0 {
				check(t, tx.Scan("", "~", func(string, []byte) bool { return false }))
			}
		}
		check(t, tx.Commit())
		key := someKey()
		if expect(key); table.filter.excludes(key) {
			excluded++
		}
		if i%500 == 0 {
			check(t, table.Sync())
		}
		if i%5000 == 0 {
			table.Rest()
		}
	}
	if excluded == 0 {
		t.Error("no filter was ever used")
	}
	check(t, db.Close())
	_, table = open(t, dir)
	for key := range model {
		expect(key)
	}
}
