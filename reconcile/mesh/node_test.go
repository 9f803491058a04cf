package mesh

import (
	"crypto/rand"
	"errors"
	"slices"
	"testing"
	"time"

	"ficus/api"
	"ficus/api/identity"
	"ficus/volume"
	"ficus/vv"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func wantErr(t testing.TB, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still waiting until %s", what)
		}
	}
}

// node is a mesh with one volume.
type node struct {
	*Mesh
	*replica
	t testing.TB
}

func startNode(t testing.TB, opts Options) node {
	if opts.Identity == nil {
		opts.Identity = must(identity.Generate(rand.Reader))
	}
	if opts.Listen == "" {
		opts.Listen = "127.0.0.1:0"
	}
	m := must(New(opts))
	t.Cleanup(func() { _ = m.Close() })
	return node{Mesh: m, t: t}
}

func (n node) with(r *replica) node {
	n.replica = r
	n.Add(r)
	return n
}

func (n node) found() node {
	id, founder := volume.Found(n.opts.Identity, n.opts.Name, rand.Reader)
	founder.Addresses = n.Addresses()
	r := newReplica(id, founder.ID)
	_ = r.PutMember(founder)
	return n.with(r)
}

func found(t testing.TB) node { return startNode(t, Options{Name: "a"}).found() }

func (n node) token(readOnly bool) volume.Token {
	opts := volume.InviteOptions{ReadOnly: readOnly, Addresses: n.Addresses()}
	return must(volume.ParseToken(must(volume.Invite(n.replica, n.opts.Identity, opts))))
}

// join keeps what an earlier replica of the volume knew, as a rejoin does.
func (n node) join(token volume.Token) node {
	admission := must(n.Join(n.t.Context(), token))
	r := newReplica(admission.Volume, admission.Member)
	if n.replica != nil && n.Volume() == admission.Volume {
		must(r.merge(n.snapshot()))
	}
	wantErr(n.t, "save", admission.Save(r), nil)
	n = n.with(r)
	wantErr(n.t, "first sync", n.sync(admission.Inviter.ID)[0].Err, nil)
	return n
}

func (n node) admit(name string) node {
	return startNode(n.t, Options{Name: name}).join(n.token(false))
}

func (n node) sync(with api.MemberID) []SyncResult {
	return must(n.Sync(n.t.Context(), n.Volume(), with, nil))
}

func (n node) status(of node) PeerStatus {
	peers := n.Peers(n.Volume())
	if i := slices.IndexFunc(peers, func(p PeerStatus) bool { return p.Member.ID == of.Self() }); i >= 0 {
		return peers[i]
	}
	return PeerStatus{}
}

func (n node) awaitStamp(stamp vv.Stamp) {
	n.t.Helper()
	eventually(n.t, n.opts.Name+" has the write", func() bool { return n.Knowledge().Has(stamp) })
}

// block keeps n from dialling other's address, as a firewall would.
func (n node) block(other node) {
	s := must(n.volume(n.Volume()))
	s.mu.Lock()
	defer s.mu.Unlock()
	s.peers[other.Self()].wrongNodeAt[other.Addresses()[0]] = time.Now().Add(time.Hour)
}

// trio returns three members, each linked to both others.
func trio(t testing.TB) (a, b, c node) {
	a = found(t)
	b, c = a.admit("b"), a.admit("c")
	eventually(t, "b and c are linked", func() bool { return b.status(c).Connected && c.status(b).Connected })
	b.sync(0)
	c.sync(0)
	return a, b, c
}
