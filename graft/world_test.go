package graft_test

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"testing"
	"time"

	"ficus/api"
	"ficus/api/identity"
	"ficus/api/transport"
	"ficus/graft"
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

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func fails(t *testing.T, what string, err, kind error) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Fatalf("%s: got %v, want %v", what, err, kind)
	}
}

func second[T any](_ T, err error) error { return err }

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain until %s", what)
		}
	}
}

// machine is a node with replicas in memory, real links, and no mesh: the tests say
// who hears of what.
type machine struct {
	transport.Handler
	*graft.Node
	t        *testing.T
	name     string
	identity *identity.Identity
	links    *transport.Node
}

func newMachine(t *testing.T, name string) *machine {
	m := &machine{t: t, name: name, identity: must(identity.Generate(rand.Reader))}
	m.Node = graft.NewNode(graft.Options{Identity: m.identity, Network: m})
	m.links = must(transport.Listen(m.identity, "127.0.0.1:0", m, slog.New(slog.DiscardHandler)))
	m.links.SetOnline(true)
	t.Cleanup(func() { check(t, m.links.Close()) })
	return m
}

func (m *machine) Addresses() []string { return []string{m.links.Address().String()} }

func (m *machine) Link(ctx context.Context, key api.NodeKey, addresses []string) (*transport.Link, error) {
	for _, link := range m.links.Links() {
		if link.Key() == key && link.InUse() {
			return link, nil
		}
	}
	return m.links.Dial(ctx, key, addresses, func(string, error) {})
}

// store is one machine's replica of one volume.
type store struct {
	*graft.Volume
	machine    *machine
	replicator *reconcile.Replicator
}

func (m *machine) keep(id api.VolumeID, self api.MemberID) *store {
	replica := must(physical.NewMemory(id, self, physical.Options{}))
	replicator := must(reconcile.New(replica, reconcile.Options{Changed: func() { m.NotifyChanged(id) }}))
	return &store{m.Add(replica, graft.Hooks{}), m, replicator}
}

func (m *machine) found() *store {
	id, founder := volume.Found(m.identity, m.name, rand.Reader)
	s := m.keep(id, founder.ID)
	check(m.t, s.Replica().PutMember(founder))
	return s
}

func (m *machine) join(inviter *store, readOnly bool) *store {
	options := volume.InviteOptions{ReadOnly: readOnly, Addresses: inviter.machine.Addresses()}
	token := must(volume.ParseToken(must(volume.Invite(inviter.Replica(), inviter.machine.identity, options))))
	applicant := volume.Applicant{Secret: token.Secret, Key: m.identity.Key(), Name: m.name, Addresses: m.Addresses()}
	chain := must(volume.Redeem(inviter.Replica(), inviter.machine.identity, applicant, time.Now(), rand.Reader))
	admission := must(volume.Accept(token, m.identity.Key(), chain))
	s := m.keep(admission.Volume, admission.Member)
	check(m.t, admission.Save(s.Replica()))
	s.pull(inviter)
	return s
}

func (s *store) pull(from *store) {
	from.machine.Propagate()
	sender, _ := volume.Lookup(from.Replica(), from.Replica().Self())
	must(s.replicator.PullFrom(s.machine.t.Context(), sender, from.replicator, func(api.Progress) {}))
	s.machine.Propagate()
}

// create makes a volume, and grafts it at a name in the root.
func (s *store) create(name string) *store {
	child := s.machine.found()
	check(s.machine.t, s.Trace(name).Graft(child.Volume, false))
	return child
}

func (s *store) retire(other *store) {
	check(s.machine.t, volume.Retire(s.Replica(), other.Replica().Self()))
}

// folder follows names from the root of the namespace.
func (s *store) folder(names ...string) api.ObjectID {
	id := api.Root
	for _, name := range names {
		id = must(s.Namespace().Lookup(api.Place{Parent: id, Name: name})).ID
	}
	return id
}

func (s *store) list(names ...string) error {
	return second(s.Namespace().ReadDir(s.folder(names...), "", 1))
}

var folderSpec = api.Spec{Kind: api.KindDir, Mode: 0o755}
