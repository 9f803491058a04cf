package volume

import (
	"bytes"
	"crypto/rand"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"ficus/api"
	"ficus/api/identity"
	"ficus/volume/volumetest"
)

var (
	noon      = time.Date(2020, 1, 1, 12, 0, 0, 0, time.UTC)
	somewhere = []string{"127.0.0.1:7654", "[::1]:7654"}
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func wantErr(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// node is a member whose records hold only what it wrote itself.
type node struct {
	*volumetest.Registry
	id *identity.Identity
}

func newKey() *identity.Identity { return must(identity.Generate(rand.Reader)) }

func found() node {
	id := newKey()
	volume, founder := Found(id, "founder", rand.Reader)
	n := node{volumetest.New(volume, founder.ID), id}
	_ = n.PutMember(founder)
	return n
}

func (n node) invite(readOnly bool) Token {
	return must(ParseToken(must(Invite(n, n.id, InviteOptions{ReadOnly: readOnly, Addresses: somewhere, Now: noon}))))
}

func (n node) redeem(token Token, id *identity.Identity, name string, now time.Time) (Chain, error) {
	return Redeem(n, n.id, Applicant{Secret: token.Secret, Key: id.Key(), Name: name}, now, rand.Reader)
}

func (n node) admit(id *identity.Identity, name string, readOnly bool) node {
	token := n.invite(readOnly)
	admission := must(Accept(token, id.Key(), must(n.redeem(token, id, name, noon))))
	joined := node{volumetest.New(admission.Volume, admission.Member), id}
	_ = admission.Save(joined)
	return joined
}

func (n node) judge(other node) error {
	_, err := Admit(n, other.id.Key(), must(Credentials(other)))
	return err
}

func TestValidName(t *testing.T) {
	for _, name := range []string{"a", "my laptop", "köln", strings.Repeat("x", 64)} {
		wantErr(t, name, ValidName(name), nil)
	}
	for _, name := range []string{"", strings.Repeat("x", 65), "a/b", "a\n", "\x1b[2J", "\xff", "a\u202e"} {
		wantErr(t, name, ValidName(name), api.ErrInvalid)
	}
}

func TestChainAdmitsAnUnknownNewcomer(t *testing.T) {
	a := found()
	b := a.admit(newKey(), "b", false)
	c := b.admit(newKey(), "c", false)
	d := c.admit(newKey(), "d", true)
	member, err := Admit(a, d.id.Key(), must(Credentials(d)))
	if err != nil || member.ID != d.Self() || member.Name != "d" || !member.ReadOnly {
		t.Errorf("admitted %+v, %v", member, err)
	}
	wantErr(t, "with no records at all", d.judge(b), nil)
	if inviter := must(Inviter(d)); inviter.ID != c.Self() || !slices.Equal(inviter.Addresses, somewhere) {
		t.Errorf("the inviter is %+v", inviter)
	}
}

func TestBadChainsAreRefused(t *testing.T) {
	a := found()
	reader := a.admit(newKey(), "reader", true)
	unknown := a.admit(newKey(), "b", false).admit(newKey(), "c", true)
	chain := must(Credentials(unknown))
	blank := node{Registry: volumetest.New(a.Volume(), 1)}

	wantErr(t, "another volume's founder", a.judge(found()), api.ErrDenied)
	_, err := Admit(a, newKey().Key(), chain)
	wantErr(t, "a borrowed chain", err, api.ErrDenied)
	_, err = Admit(a, unknown.id.Key(), Chain{chain[0], chain[2]})
	wantErr(t, "a gap", err, api.ErrDenied)
	_, err = Admit(a, unknown.id.Key(), slices.Repeat(chain, maxChain))
	wantErr(t, "an overlong chain", err, api.ErrInvalid)

	writer := api.Member{ID: 7, Key: newKey().Key(), Name: "writer"}
	_, err = Admit(a, writer.Key, append(must(Credentials(reader)), certify(reader.id, a.Volume(), reader.Self(), writer)))
	wantErr(t, "a writer admitted by a reader", err, api.ErrDenied)
	_, err = Admit(a, writer.Key, Chain{chain[0], certify(a.id, api.VolumeID{1}, a.Self(), writer)})
	wantErr(t, "an admission to another volume", err, api.ErrDenied)

	for link := range chain {
		for i := range chain[link] {
			bent := slices.Clone(chain)
			bent[link] = bytes.Clone(chain[link])
			bent[link][i] ^= 1
			if _, err := Admit(blank, unknown.id.Key(), bent); err == nil {
				t.Fatalf("byte %d of link %d is not protected", i, link)
			}
		}
	}
}

func TestRetirementEndsOnlyUnrecordedAdmissions(t *testing.T) {
	a := found()
	b := a.admit(newKey(), "b", false)
	recorded, late := b.admit(newKey(), "recorded", false), b.admit(newKey(), "late", false)
	wantErr(t, "record", a.PutMember(must(Find(b, "recorded"))), nil)
	wantErr(t, "retire", Retire(a, b.Self()), nil)
	wantErr(t, "the retired one", a.judge(b), api.ErrRetired)
	wantErr(t, "its unrecorded guest", a.judge(late), api.ErrDenied)
	wantErr(t, "its recorded guest", a.judge(recorded), nil)
	wantErr(t, "that one's guest", a.judge(recorded.admit(newKey(), "next", false)), nil)
	_, err := Admit(a, newKey().Key(), must(Credentials(b)))
	wantErr(t, "an impostor asking about it", err, api.ErrDenied)
}

func TestJoiningAgainRetiresTheOlderMember(t *testing.T) {
	a := found()
	old := a.admit(newKey(), "b", false)
	again := a.admit(old.id, "b", false)
	wantErr(t, "the old member", a.judge(old), api.ErrRetired)
	wantErr(t, "the new member", a.judge(again), nil)
	if member := must(Find(a, "b")); member.ID != again.Self() {
		t.Errorf("the name finds %+v", member)
	}
	_, err := a.redeem(a.invite(false), a.id, "copy", noon)
	wantErr(t, "the inviter's own key", err, api.ErrInvalid)
}

func TestReadOnlyMembersHaveNoPowerOverOthers(t *testing.T) {
	reader := found().admit(newKey(), "reader", true)
	_, err := Invite(reader, reader.id, InviteOptions{Addresses: somewhere})
	wantErr(t, "inviting a writer", err, api.ErrReadOnly)
	guest := reader.admit(newKey(), "guest", true)
	wantErr(t, "retiring another", Retire(reader, guest.Self()), api.ErrReadOnly)
	_, err = reader.redeem(reader.invite(true), guest.id, "guest", noon)
	wantErr(t, "replacing another", err, api.ErrDenied)
}

func TestFind(t *testing.T) {
	a := found()
	one, two := a.admit(newKey(), "twin", false), a.admit(newKey(), "twin", false)
	_, err := Find(a, "twin")
	if err == nil || !strings.Contains(err.Error(), one.Self().String()) || !strings.Contains(err.Error(), two.Self().String()) {
		t.Errorf("an ambiguous name gives %v", err)
	}
	if member := must(Find(a, two.Self().String())); member.ID != two.Self() {
		t.Errorf("an id finds %+v", member)
	}
	_, err = Find(a, "nobody")
	wantErr(t, "an unknown name", err, api.ErrNotFound)
}
