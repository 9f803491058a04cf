package quorum

import (
	"context"
	"log/slog"
	"sync"
	"testing"
	"time"

	"ficus/api"
	"ficus/logical/strict/internal/table"
)

type memory map[string][]byte

func (m memory) Setting(key string) ([]byte, error) { return m[key], nil }

func (m memory) SetSetting(key string, value []byte) error { return m.QueueSetting(key, value) }

func (m memory) QueueSetting(key string, value []byte) error {
	m[key] = value
	return nil
}

// asker asks for a confirmation whenever it can, until it has had one, or an entry.
type asker struct {
	Machine
	group     *Group
	applied   string
	confirmed func(applied string)
	entered   func()
}

func (a *asker) Restore(table.Index, []byte) error { return nil }

func (a *asker) Confirmed(time.Time) { a.confirmed(a.applied) }

func (a *asker) Apply(_ table.Index, data []byte) {
	if a.applied += string(data); len(data) > 0 {
		a.entered()
	}
}

// askingStore has the group asked at each write, which is between any two steps of raft.
type askingStore struct {
	memory
	asker *asker
}

func (s askingStore) SetSetting(key string, value []byte) error {
	s.asker.group.Confirm()
	return s.memory.SetSetting(key, value)
}

func TestALoneVoterConfirmsNothingOlderThanItsLog(t *testing.T) {
	disk := memory{}
	run := func(ctx context.Context, a *asker) {
		var err error
		a.group, err = Open(Config{
			Self: 1, Founders: []api.MemberID{1}, Roster: func() Roster { return Roster{Voters: []api.MemberID{1}, Members: []api.MemberID{1}} },
			Machine: a, Store: askingStore{disk, a}, Log: slog.New(slog.DiscardHandler),
		})
		if err != nil {
			t.Fatal(err)
		}
		a.group.Run(ctx)
	}
	// The entry is stored, but not that it was committed.
	ctx, stop := context.WithCancel(t.Context())
	first := &asker{entered: stop}
	propose := sync.OnceFunc(func() { first.group.Propose([]byte("x")) })
	first.confirmed = func(string) { propose() }
	run(ctx, first)

	ctx, stop = context.WithCancel(t.Context())
	run(ctx, &asker{entered: func() {}, confirmed: func(applied string) {
		if stop(); applied == "" {
			t.Error("it was confirmed without the entry that it had applied before the restart")
		}
	}})
}
