package kv

import (
	"bytes"
	"fmt"
	"testing"
	"testing/synctest"
	"time"
)

func TestCompactionSparesSnapshotsAndReclaimsTheRest(t *testing.T) {
	db, table := open(t, t.TempDir())
	churn := func() (size int64) {
		for i := range 50 {
			set(t, table, "a", bytes.Repeat([]byte{byte(i)}, 1<<20))
			check(t, table.Sync())
		}
		check(t, db.compact())
		for _, level := range db.badger.Levels()[1:] {
			size += level.Size
		}
		return size
	}
	set(t, table, "a", []byte("old"))
	check(t, table.Sync())
	snapshot, err := table.Snapshot()
	check(t, err)
	pinned := churn()
	model{"a": []byte("old")}.compareAll(t, snapshot)
	snapshot.Close()
	if after := churn(); after >= pinned {
		t.Fatalf("compacted tables hold %d bytes, and held %d under a snapshot", after, pinned)
	}
}

func TestCompactionWaitsOutABurstAndCanBeCutShort(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db, table := open(t, t.TempDir())
		want, value := model{}, make([]byte, 1<<20)
		level0 := func() int { return db.badger.Levels()[0].NumTables }
		write := func() {
			key := fmt.Sprint(len(want))
			want[key] = value
			set(t, table, key, value)
			check(t, table.Sync())
			synctest.Wait()
		}
		for level0() <= maxLevel0Tables {
			if write(); len(want) > 300 {
				t.Fatal("compaction kept pace with the burst")
			}
		}
		closing := func(closed bool) {
			db.mu.Lock()
			defer db.mu.Unlock()
			db.closed = closed
		}
		closing(true)
		check(t, db.compact())
		if closing(false); level0() > 0 || db.compaction.steps != 2 {
			t.Fatalf("%d fresh tables are left at step %d", level0(), db.compaction.steps)
		}
		for level0() < maxLevel0Tables {
			write()
		}
		write()
		time.Sleep(burstPause + time.Second)
		if synctest.Wait(); level0() > 0 {
			t.Fatalf("%d fresh tables are left after the burst", level0())
		}
		want.compareAll(t, table)
	})
}
