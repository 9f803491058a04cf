package table

import (
	"math/rand/v2"
	"reflect"
	"testing"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/logical/internal/locks"
	"ficus/logical/strict/internal/table/tablepb"
	"ficus/vv"
)

func enter(session, member, replaces uint64) *tablepb.Command {
	return &tablepb.Command{Session: session, Body: &tablepb.Command_Enter{Enter: &tablepb.Enter{Member: member, Replaces: replaces}}}
}

func acquire(session, serial uint64, delegation Delegation) *tablepb.Command {
	return &tablepb.Command{Session: session, Serial: serial, Body: &tablepb.Command_Acquire{Acquire: delegation.Encode()}}
}

func commit(session, serial uint64, accepted vv.Vector, release ...uint64) *tablepb.Command {
	return &tablepb.Command{Session: session, Serial: serial, Body: &tablepb.Command_Commit{Commit: &tablepb.Commit{Accepted: accepted.Diff(nil), Release: release}}}
}

func (t *Table) after(commands ...*tablepb.Command) *Table {
	for _, c := range commands {
		t = t.Apply(t.Index+1, c)
	}
	return t
}

var whole = Delegation{Claims: []Claim{{Path: Path{api.Root}, Deep: true}}}

func TestARetriedCommandAppliesOnce(t *testing.T) {
	got := new(Table).after(enter(1, 1, 0), acquire(1, 1, whole), acquire(1, 1, whole), commit(1, 2, nil, 1), acquire(1, 1, whole), enter(1, 1, 0))
	if len(got.Delegations) != 0 || len(got.View) != 1 || got.View[0].Serial != 2 {
		t.Errorf("got %+v", got)
	}
}

func TestOnlyASuspectThatStaysSilentIsFenced(t *testing.T) {
	suspect := &tablepb.Command{Session: 2, Body: &tablepb.Command_Suspect{Suspect: 1}}
	suspected := new(Table).after(enter(1, 1, 0), enter(2, 2, 0), acquire(1, 1, whole), acquire(2, 1, whole), suspect)
	expel := &tablepb.Command{Session: 2, Body: &tablepb.Command_Expel{Expel: &tablepb.Expel{Session: 1, Suspected: uint64(suspected.Index)}}}
	present := func(seen Index) *tablepb.Command {
		return &tablepb.Command{Session: 1, Body: &tablepb.Command_Present{Present: uint64(seen)}}
	}
	late := commit(1, 2, vv.Vector{{Writer: 9, Counter: 1}})
	if got := suspected.after(present(suspected.Index), suspect, expel, late); got.Delegation(2, 1).Granted != 0 || len(got.Accepted) != 1 {
		t.Errorf("after an answer: %+v", got)
	}
	if got := suspected.after(present(suspected.Index-1), expel, late); got.Delegation(2, 1).Granted == 0 || len(got.Accepted) != 0 {
		t.Errorf("after silence: %+v", got)
	}
}

func TestNoObjectEverHasTwoPrimaries(t *testing.T) {
	random, state := rand.New(rand.NewPCG(1, 0)), new(Table).after(enter(1, 1, 0), enter(2, 2, 0), enter(3, 3, 0))
	// Objects are numbered as in a binary heap.
	claim := func(object int, deep bool) Claim {
		c := Claim{Deep: deep}
		for ; object > 0; object /= 2 {
			c.Path = append(Path{{Writer: 5, Counter: vv.Counter(object)}}, c.Path...)
		}
		return c
	}
	for range 5000 {
		p := state.View[random.IntN(3)]
		if n := len(state.Delegations); random.IntN(8) < n {
			h := state.Delegations[random.IntN(n)]
			state = state.after(commit(uint64(h.Session), uint64(state.Participant(h.Session).Serial+1), nil, uint64(h.Serial)))
		} else {
			state = state.after(acquire(uint64(p.Session), uint64(p.Serial+1), Delegation{Claims: []Claim{claim(1+random.IntN(15), random.IntN(2) == 0)}, Shared: random.IntN(4) == 0}))
		}
		for object := 1; object < 16; object++ {
			users, primary := map[Session]bool{}, false
			for _, h := range state.Delegations {
				if h.Granted != 0 && h.Claims[0].Covers(claim(object, false)) {
					users[h.Session], primary = true, primary || !h.Shared
				}
			}
			if primary && len(users) > 1 || len(state.Delegations) > 0 && state.Delegations[0].Granted == 0 {
				t.Fatalf("object %d: %+v", object, state.Delegations)
			}
		}
	}
}

func FuzzCommand(f *testing.F) {
	lock := &tablepb.Command{Session: 1, Serial: 2, Body: &tablepb.Command_Lock{Lock: EncodeLock(locks.Held{Object: api.Root, Lock: api.Lock{End: 9, Exclusive: true}})}}
	for _, c := range []*tablepb.Command{lock, acquire(2, 1, whole), commit(1, 2, vv.Vector{{Writer: 9, Counter: 1}}, 1), enter(3, 1, 1)} {
		data, _ := proto.Marshal(c)
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		c := &tablepb.Command{}
		if proto.Unmarshal(data, c) != nil {
			return
		}
		state := new(Table).after(enter(1, 1, 0), enter(2, 2, 0), acquire(1, 1, whole), c)
		snapshot, err := state.Marshal()
		if err != nil {
			t.Fatal(err)
		}
		again, err := Unmarshal(state.Index, snapshot)
		if err != nil || !reflect.DeepEqual(again.View, state.View) || len(again.Delegations) != len(state.Delegations) || len(again.Locks) != len(state.Locks) || !again.Accepted.Equal(state.Accepted) {
			t.Errorf("%+v came back as %+v, %v", state, again, err)
		}
	})
}
