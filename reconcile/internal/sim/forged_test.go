package sim

import (
	"context"
	"errors"
	"math/rand/v2"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/api/pb"
	"ficus/vv"
)

// tampering is a peer whose snapshots are changed on the way.
type tampering struct {
	api.Peer
	change func(*pb.PullReply)
}

func (p tampering) Pull(ctx context.Context, request *pb.PullRequest, receive func(*pb.PullReply) error) error {
	return p.Peer.Pull(ctx, request, func(reply *pb.PullReply) error {
		p.change(reply)
		return receive(reply)
	})
}

func TestBadSnapshotsAreRefusedWhole(t *testing.T) {
	type forgery struct {
		*pb.PullReply
		edited, made *pb.Object
		reader       api.MemberID
	}
	rename := func(name string) func(forgery) {
		return func(f forgery) { f.made.Names[0].Place.Name = []byte(name) }
	}
	for name, test := range map[string]struct {
		change func(forgery)
		want   error
	}{
		"a slash":                {rename("a/b"), api.ErrInvalid},
		"a NUL":                  {rename("a\x00"), api.ErrInvalid},
		"dot dot":                {rename(".."), api.ErrInvalid},
		"no name":                {rename(""), api.ErrInvalid},
		"a long name":            {rename(strings.Repeat("n", 256)), api.ErrNameTooLong},
		"a negative size":        {func(f forgery) { f.made.Contents[0].Data.Size = -1 }, api.ErrInvalid},
		"a stamp beyond":         {func(f forgery) { f.made.Names[0].Origin.Stamp = api.EncodeStamp(vv.Stamp{Writer: 999, Counter: 1}) }, api.ErrInvalid},
		"objects out of order":   {func(f forgery) { f.edited.Id, f.made.Id = f.made.GetId(), f.edited.GetId() }, api.ErrInvalid},
		"a file turned folder":   {func(f forgery) { f.edited.Kind, f.edited.Contents = uint32(api.KindDir), nil }, api.ErrInvalid},
		"a report beyond":        {func(f forgery) { f.Header.Reports[0].Knowledge = vv.Vector{{Writer: 999, Counter: 1}}.Diff(nil) }, api.ErrInvalid},
		"collected but not had":  {func(f forgery) { f.Header.SameCollected, f.Header.Collected = false, nil }, api.ErrInvalid},
		"no end":                 {func(f forgery) { f.End = nil }, api.ErrUnreachable},
		"a read-only author":     {func(f forgery) { f.edited.Contents[0].Origin.Author = uint64(f.reader) }, api.ErrDenied},
		"an author who is alien": {func(f forgery) { f.made.Names[0].Origin.Author = 7 }, api.ErrDenied},
	} {
		t.Run(name, func(t *testing.T) {
			for batch := range 2 {
				c := newCluster(2, 1, batch)
				a, b := c.replicas[0], c.replicas[1]
				a.write(top("edited"), "old")
				c.stabilize()
				a.write(top("edited"), "new")
				a.write(top("made"), "new")
				before := b.replicator.Knowledge()
				_, err := b.pullThrough(a, tampering{a.replicator, func(reply *pb.PullReply) {
					f := forgery{reply, &pb.Object{}, &pb.Object{}, c.replicas[2].Self()}
					edited, made := &reply.Objects[1], &reply.Objects[2]
					check(errors.Join(proto.Unmarshal(*edited, f.edited), proto.Unmarshal(*made, f.made)))
					test.change(f)
					*edited, *made = must(proto.Marshal(f.edited)), must(proto.Marshal(f.made))
				}})
				if !errors.Is(err, test.want) || !before.Equal(b.replicator.Knowledge()) || b.read(top("edited")) != "old" {
					t.Fatalf("got %v, and the file says %q", err, b.read(top("edited")))
				}
				if b.pull(a); b.read(top("edited"))+b.read(top("made")) != "newnew" {
					t.Error("an honest snapshot did not get through afterwards")
				}
			}
		})
	}
}

func TestReadOnlyMemberCannotWrite(t *testing.T) {
	reader := newCluster(1, 1, 0).replicas[1]
	if _, err := reader.Create(top("d"), api.Spec{Kind: api.KindDir}); !errors.Is(err, api.ErrReadOnly) {
		t.Errorf("mkdir gave %v", err)
	}
}

// The writer of forged stamps. Each snapshot may use 16 more of its counters.
const forger, forgedPerSnapshot = vv.Writer(1 << 20), 16

// oddSnapshot makes records that are valid one by one, and mostly senseless together.
func oddSnapshot(random *rand.Rand, round int) []byte {
	stamp := func() vv.Stamp {
		return vv.Stamp{Writer: forger, Counter: vv.Counter(1 + random.IntN(forgedPerSnapshot*round))}
	}
	stamps := func() []vv.Stamp { return []vv.Stamp{stamp(), stamp()}[:random.IntN(3)] }
	id := func(n int) api.ObjectID { return api.ObjectID{Writer: forger, Counter: vv.Counter(n)} }
	origin := func() api.Origin { return api.Origin{Stamp: stamp(), StandIn: random.IntN(8) == 0} }
	place := func() api.Place {
		parents := []api.ObjectID{api.Root, api.Root, api.LostAndFound, api.MemberObject(1), id(1), id(2), id(3), id(4), id(5)}
		names := []string{"a", "a", "b", "a-wal", "a.conflict-n0", orphanage, strings.Repeat("é", 127)}
		return api.Place{Parent: parents[random.IntN(len(parents))], Name: names[random.IntN(len(names))]}
	}
	reply := &pb.PullReply{}
	for n := 1; n <= 8; n++ {
		object := api.Object{ID: id(n), Kind: []api.Kind{api.KindDir, api.KindFile}[n/5]}
		for range random.IntN(4) {
			add := api.Object{Names: []api.Name{{
				Origin: origin(), Place: place(), From: place(), Deleted: random.IntN(3) == 0, Derived: random.IntN(3) == 0,
				Covers: stamps(), Spared: stamps(), Saw: stamps(),
			}}}
			if random.IntN(2) == 0 {
				add.Attrs = []api.Attr{{Origin: origin(), Key: api.AttrMode}}
			}
			if object.Kind == api.KindFile && random.IntN(4) > 0 {
				content := api.Content{Origin: origin(), Place: place(), Ancestry: stamps(), Alias: stamp(), Data: api.Ref{Size: random.Int64N(3)}}
				if content.Database = random.IntN(4) == 0; content.Database {
					content.Companions = []api.Sidecar{{Suffix: api.WALSuffix, Data: api.Ref{Size: 1}}}
				}
				add.Contents, add.Names[0].Link = []api.Content{content}, api.LinkID{Counter: vv.Counter(random.IntN(2))}
			}
			if random.IntN(8) == 0 {
				add.Names = nil
			}
			object = object.With(add)
		}
		if !object.IsEmpty() {
			reply.Objects = append(reply.Objects, object.Encode(nil))
		}
	}
	return must(proto.Marshal(reply))
}

// mergeArbitrary merges two snapshots of arbitrary bytes. Each may be refused, but what is
// taken in must leave a tree that can be read, removed and collected.
func mergeArbitrary(t *testing.T, snapshots ...[]byte) (taken int) {
	c := newCluster(2, 0, len(snapshots[0])%3)
	a, b := c.replicas[0], c.replicas[1]
	for round, data := range snapshots {
		var forged pb.PullReply
		if proto.Unmarshal(data, &forged) != nil {
			continue
		}
		for i, object := range forged.GetObjects() {
			var d api.Decoder
			decoded := d.Object(object)
			if decoded = decoded.WithOrigins(func(o *api.Origin) { o.Author = a.Self() }); d.Err == nil {
				forged.Objects[i] = decoded.Encode(nil)
			}
		}
		_, err := b.pullThrough(a, tampering{a.replicator, func(reply *pb.PullReply) {
			reply.Objects, reply.Header.Reports = forged.GetObjects(), nil
			reply.Header.Knowledge = vv.Vector{{Writer: forger, Counter: vv.Counter(forgedPerSnapshot * (round + 1))}}.Diff(nil)
		}})
		if err == nil {
			taken++
		} else if !errors.Is(err, api.ErrInvalid) && !errors.Is(err, api.ErrDenied) && !errors.Is(err, api.ErrTooBig) {
			t.Fatalf("the merge failed: %v", err)
		}
		must(b.Conflicts())
	}
	c.stabilize()
	for range 4 {
		b.removeAll(api.Root)
		check(b.Seal())
	}
	c.stabilize()
	return taken
}

func (r *replica) removeAll(dir api.ObjectID) {
	for _, e := range must(r.ReadDir(dir, "", 1000)) {
		at, remove := api.Place{Parent: dir, Name: e.Name}, r.Unlink
		if e.Stat.Kind == api.KindDir {
			r.removeAll(e.Stat.ID)
			remove = r.Rmdir
		}
		// A database's companion goes by itself, and the orphanage once it is empty.
		if stat, err := r.Lookup(at); err == nil && stat.Kind == e.Stat.Kind {
			if err := remove(at); !errors.Is(err, api.ErrNotEmpty) {
				check(err)
			}
		}
	}
}

func oddSnapshots(seed int) (first, second []byte) {
	random := rand.New(rand.NewPCG(uint64(seed), 0))
	return oddSnapshot(random, 1), oddSnapshot(random, 2)
}

func TestOddRecordsLeaveAWorkingTree(t *testing.T) {
	runs, taken := historyCount()/10, 0
	for seed := *firstSeed; seed < *firstSeed+runs; seed++ {
		first, second := oddSnapshots(seed)
		if f := attempt(func() { taken += mergeArbitrary(t, first, second) }); f != nil {
			t.Fatalf("seed %d: %v", seed, f)
		}
	}
	if taken < runs {
		t.Errorf("only %d snapshots of %d got as far as the merge", taken, 2*runs)
	}
}

func FuzzSnapshot(f *testing.F) {
	for seed := range 8 {
		first, second := oddSnapshots(seed)
		f.Add(first, second)
	}
	f.Fuzz(func(t *testing.T, first, second []byte) { mergeArbitrary(t, first, second) })
}
