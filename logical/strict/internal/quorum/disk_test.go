package quorum

import (
	"bytes"
	"context"
	"log/slog"
	"maps"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"ficus/api"
	"ficus/logical/strict/internal/table"
)

// memoryStore knows which of its values a power cut would leave.
type memoryStore struct{ queued, durable map[string][]byte }

func (s *memoryStore) Setting(key string) ([]byte, error) { return s.queued[key], nil }

func (s *memoryStore) QueueSetting(key string, value []byte) error {
	s.queued[key] = value
	return nil
}

func (s *memoryStore) SetSetting(key string, value []byte) error {
	s.queued[key] = value
	s.durable = maps.Clone(s.queued)
	return nil
}

// witness looks for each entry that it is given in what a power cut would leave.
type witness struct {
	t       *testing.T
	store   *memoryStore
	applied int
}

func (w *witness) Apply(index table.Index, data []byte) {
	restarted, err := openDisk(&memoryStore{queued: w.store.durable}, "", []api.MemberID{1})
	if err != nil {
		w.t.Error(err)
		return
	}
	if entries, _ := restarted.after(uint64(index) - 1); len(entries) == 0 || !bytes.Equal(entries[0].GetData(), data) {
		w.t.Errorf("entry %d took effect before it was durable", index)
	}
	w.applied += len(data)
}

func (*witness) Restore(table.Index, []byte) error { return nil }
func (*witness) Snapshot() ([]byte, error)         { return nil, nil }
func (*witness) Confirmed(time.Time)               {}

func TestAnEntryIsDurableBeforeItTakesEffect(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		self, machine := []api.MemberID{1}, &witness{t: t, store: &memoryStore{queued: map[string][]byte{}}}
		group, err := Open(Config{
			Self: 1, Founders: self, Roster: func() Roster { return Roster{Voters: self, Members: self} },
			Machine: machine, Store: machine.store, Log: slog.New(slog.DiscardHandler),
		})
		if err != nil {
			t.Fatal(err)
		}
		ctx, stop := context.WithCancel(t.Context())
		var running sync.WaitGroup
		running.Go(func() { group.Run(ctx) })
		const entries = 3 * snapshotEvery
		for i := range entries {
			synctest.Wait()
			group.Propose([]byte{byte(i)})
		}
		synctest.Wait()
		stop()
		if running.Wait(); machine.applied != entries {
			t.Errorf("%d of %d entries took effect", machine.applied, entries)
		}
	})
}
