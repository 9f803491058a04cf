package frozentest

import (
	"bytes"
	"compress/gzip"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/api/pb"
	"ficus/cmd/ficus/internal/rig"
	"ficus/physical"
	"ficus/reconcile"
	"ficus/volume"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// tape is a first pull from the frozen store, as its messages were sent. It is an api.Peer
// that records while it has a source, and else replays.
type tape struct {
	Volume   api.VolumeID
	From, To api.MemberID
	Request  []byte
	Replies  [][]byte
	Blobs    map[string][]byte

	source api.Peer
}

func (t *tape) Pull(ctx context.Context, request *pb.PullRequest, receive func(*pb.PullReply) error) (err error) {
	if t.source != nil {
		t.Request, t.Replies = must(proto.Marshal(request)), nil
		err = t.source.Pull(ctx, request, func(reply *pb.PullReply) error {
			t.Replies = append(t.Replies, must(proto.Marshal(reply)))
			return nil
		})
	}
	for _, data := range t.Replies {
		if reply := (&pb.PullReply{}); err == nil {
			err = errors.Join(proto.Unmarshal(data, reply), receive(reply))
		}
	}
	return err
}

func (t *tape) Fetch(ctx context.Context, blobs []api.BlobID, receive func(api.BlobID, []byte) error) (err error) {
	key := func(id api.BlobID) string { return fmt.Sprintf("%x %d", id.Hash[:], id.Level) }
	if t.source != nil {
		err = t.source.Fetch(ctx, blobs, func(id api.BlobID, data []byte) error {
			t.Blobs[key(id)] = slices.Clone(data)
			return nil
		})
	}
	for _, id := range blobs {
		if data, found := t.Blobs[key(id)]; found && err == nil {
			err = receive(id, data)
		}
	}
	return err
}

func (t *tape) play(test *testing.T) *physical.Replica {
	replica := must(physical.NewMemory(t.Volume, t.To, physical.Options{}))
	must(must(reconcile.New(replica, reconcile.Options{})).PullFrom(test.Context(), api.Member{ID: t.From}, t, nil))
	return replica
}

func frozenReplica(t *testing.T) *physical.Replica {
	n := rig.NewNode(t, "desk")
	thaw(t, n)
	store := must(physical.Open(n.Home, physical.Options{Manual: true}))
	t.Cleanup(func() { rig.Check(t, store.Close()) })
	id, _, _ := strings.Cut(read(t, "store1.txt"), "\n")
	return store.Replicas()[slices.IndexFunc(store.Replicas(), func(r *physical.Replica) bool { return r.Volume().String() == id })]
}

func TestAnExchangeOfProtocol1IsUnderstood(t *testing.T) {
	const name = "exchange1.json.gz"
	source := frozenReplica(t)
	server := must(reconcile.New(source, reconcile.Options{}))
	if wanted(t, name) {
		founder := source.Members()[slices.IndexFunc(source.Members(), func(m api.Member) bool { return m.Name == "laptop" })]
		recording := &tape{Volume: source.Volume(), From: source.Self(), To: founder.ID, Blobs: map[string][]byte{}, source: server}
		recording.play(t)
		var packed bytes.Buffer
		packer := gzip.NewWriter(&packed)
		rig.Check(t, errors.Join(json.NewEncoder(packer).Encode(recording), packer.Close(), os.WriteFile(testdata(t, name), packed.Bytes(), 0o644)))
	}
	var recorded tape
	rig.Check(t, json.NewDecoder(must(gzip.NewReader(strings.NewReader(read(t, name))))).Decode(&recorded))

	// Today's receiver takes what was sent then.
	replica, want := recorded.play(t), read(t, "store1.txt")
	for _, path := range []string{"notes/plain", "notes/link", "notes/large", "notes/sparse", "notes/empty", "notes/edited", "notes/spared", "notes/db", "notes/unsent", "strict/f"} {
		_, stat, err := replica.Find(path)
		rig.Check(t, err)
		file := must(replica.Open(stat.ID, stat.Generation, api.ReadOnly))
		if sum := sha256.Sum256(must(io.ReadAll(io.NewSectionReader(file, 0, stat.Size)))); !strings.Contains(want, fmt.Sprintf("%x  ./%s\n", sum, path)) {
			t.Errorf("%s came with other bytes", path)
		}
		rig.Check(t, file.Close())
	}
	rig.Equal(t, "conflicts", must(replica.CountConflicts()), 3)
	desk, _ := volume.Lookup(replica, recorded.From)
	rig.Equal(t, "whom the admissions prove", must(volume.Admit(replica, desk.Key, must(volume.Credentials(source)))).ID, recorded.From)

	// Today's sender answers what was asked then with the same objects.
	objects := func(peer api.Peer) (all []string) {
		request := &pb.PullRequest{}
		rig.Check(t, proto.Unmarshal(recorded.Request, request))
		rig.Check(t, peer.Pull(t.Context(), request, func(reply *pb.PullReply) error {
			for _, object := range reply.GetObjects() {
				all = append(all, fmt.Sprintf("%+v", new(api.Decoder).Object(object)))
			}
			return nil
		}))
		return all
	}
	if now, then := objects(server), objects(&recorded); len(then) < 20 || !slices.Equal(now, then) {
		t.Errorf("the objects were\n%s\nand are\n%s", then, now)
	}
}
