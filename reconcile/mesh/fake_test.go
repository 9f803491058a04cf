package mesh

import (
	"context"
	"encoding/json"
	"maps"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"ficus/api"
	"ficus/api/pb"
	"ficus/volume/volumetest"
	"ficus/vv"
)

// state is all that a fake replica knows. A pull copies the whole of it.
type state struct {
	Knowledge vv.Vector
	Members   map[api.MemberID]versioned
	Reports   map[api.MemberID]report
}

type versioned struct {
	Member api.Member
	Order  uint64
}

type report struct{ Knowledge, Floor vv.Vector }

// replica is a Replica whose updates are nothing but stamps.
type replica struct {
	*volumetest.Registry
	changed wakeup
	writer  vv.Writer
	pulls   atomic.Int32
	missing atomic.Bool // some content is
	// hook, if set, runs at the start of PullFrom, and can fail it.
	hook atomic.Pointer[func(ctx context.Context, from api.Member) error]
	// onRush, if set, runs within Rush, which only a sync brings about.
	onRush atomic.Pointer[func()]

	mu       sync.Mutex
	state    state
	unsealed bool
	blobs    map[api.BlobID][]byte
}

func newReplica(volume api.VolumeID, self api.MemberID) *replica {
	return &replica{
		Registry: volumetest.New(volume, self), changed: newWakeup(), writer: vv.Writer(rand.Uint64()),
		state: state{Members: map[api.MemberID]versioned{}, Reports: map[api.MemberID]report{}}, blobs: map[api.BlobID][]byte{},
	}
}

func (r *replica) onPull(hook func(context.Context, api.Member) error) { r.hook.Store(&hook) }

func (r *replica) write() vv.Stamp {
	r.mu.Lock()
	defer r.mu.Unlock()
	stamp := vv.Stamp{Writer: r.writer, Counter: r.state.Knowledge.Get(r.writer) + 1}
	r.state.Knowledge = r.state.Knowledge.With(stamp)
	r.changed.signal()
	return stamp
}

// writeOpen returns the stamp that the next Seal will make.
func (r *replica) writeOpen() vv.Stamp {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.unsealed = true
	return vv.Stamp{Writer: r.writer, Counter: r.state.Knowledge.Get(r.writer) + 1}
}

func (r *replica) Seal() error {
	r.mu.Lock()
	unsealed := r.unsealed
	r.unsealed = false
	r.mu.Unlock()
	if unsealed {
		r.write()
	}
	return nil
}

func (r *replica) PutMember(member api.Member) error {
	defer r.write()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.state.Members[member.ID] = versioned{member, r.state.Knowledge.Sum() + 1}
	return r.Registry.PutMember(member)
}

func (r *replica) Changed() <-chan struct{} { return r.changed }

func (r *replica) Knowledge() vv.Vector {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.state.Knowledge
}

// reportSelf brings the own report up to date. The lock is held.
func (r *replica) reportSelf() {
	floor := r.state.Knowledge
	for _, member := range r.Members() {
		if !member.Retired && member.ID != r.Self() {
			floor = floor.Meet(r.state.Reports[member.ID].Knowledge)
		}
	}
	r.state.Reports[r.Self()] = report{r.state.Knowledge, floor}
}

// Restless holds until both phases of collection are over for all that is known.
func (r *replica) Restless() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.reportSelf()
	for _, member := range r.Members() {
		if !member.Retired && !r.state.Reports[member.ID].Floor.Covers(r.state.Knowledge) {
			return true
		}
	}
	return r.missing.Load()
}

func (r *replica) snapshot() []byte {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.reportSelf()
	return must(json.Marshal(r.state))
}

func (r *replica) Pull(_ context.Context, _ *pb.PullRequest, send func(*pb.PullReply) error) error {
	return send(&pb.PullReply{Objects: [][]byte{r.snapshot()}})
}

func (r *replica) Fetch(_ context.Context, blobs []api.BlobID, send func(api.BlobID, []byte) error) error {
	r.mu.Lock()
	stored := maps.Clone(r.blobs)
	r.mu.Unlock()
	for _, blob := range blobs {
		if data, found := stored[blob]; found {
			if err := send(blob, data); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *replica) store(blob api.BlobID, data string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.blobs[blob] = []byte(data)
}

func (r *replica) PullFrom(ctx context.Context, from api.Member, peer api.Peer, progress func(api.Progress)) (api.Outcome, error) {
	r.pulls.Add(1)
	if hook := r.hook.Load(); hook != nil && *hook != nil {
		if err := (*hook)(ctx, from); err != nil {
			return api.Outcome{}, err
		}
	}
	var snapshot []byte
	if err := peer.Pull(ctx, &pb.PullRequest{}, func(reply *pb.PullReply) error {
		snapshot = reply.GetObjects()[0]
		return nil
	}); err != nil {
		return api.Outcome{}, err
	}
	outcome, err := r.merge(snapshot)
	progress(api.Progress{Objects: outcome.Objects})
	return outcome, err
}

func (r *replica) merge(snapshot []byte) (outcome api.Outcome, err error) {
	var theirs state
	if err := json.Unmarshal(snapshot, &theirs); err != nil {
		return outcome, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for id, record := range theirs.Members {
		if mine := r.state.Members[id]; !mine.Member.Retired && (record.Order > mine.Order || record.Member.Retired) {
			r.state.Members[id] = record
			_ = r.Registry.PutMember(record.Member)
		}
	}
	for id, news := range theirs.Reports {
		if old := r.state.Reports[id]; id != r.Self() && (!old.Knowledge.Covers(news.Knowledge) || !old.Floor.Covers(news.Floor)) {
			r.state.Reports[id] = report{old.Knowledge.Join(news.Knowledge), old.Floor.Join(news.Floor)}
			outcome.Reports++
		}
	}
	joined := r.state.Knowledge.Join(theirs.Knowledge)
	if outcome.Objects = int64(joined.Sum() - r.state.Knowledge.Sum()); outcome.Objects > 0 {
		r.state.Knowledge = joined
		r.changed.signal()
	}
	return outcome, nil
}

func (r *replica) OnDemand() bool { return false }

func (r *replica) Rush(context.Context, api.Peer, func(api.Progress)) (api.Outcome, error) {
	if hook := r.onRush.Load(); hook != nil {
		(*hook)()
	}
	return api.Outcome{}, nil
}
