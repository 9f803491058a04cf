package transport

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"testing"

	"ficus/api"
	"ficus/api/identity"
)

func TestOneDialCarriesCallsBothWays(t *testing.T) {
	a, b := start(t, &fake{}), start(t, &fake{})
	out := must(a.dial(t, b))
	must(out.Hello(t.Context(), Greeting{}))
	back := b.Links()[0]
	if back.Key() != a.identity.Key() || back.Instance() != a.Instance() || back.Address() != a.Address().String() {
		t.Errorf("the caller appears as %s, %d, %s", back.Key(), back.Instance(), back.Address())
	}
	if echo := must(back.Hello(t.Context(), Greeting{Volume: api.VolumeID{7}})); echo.Volume != (api.VolumeID{7}) {
		t.Errorf("the echo is %+v", echo)
	}
	out.serving.drop()
	await(t, "the dialler's link to follow its lane", out.Done())
	await(t, "the other side to notice", back.Done())
}

func TestAHostIsDialledByName(t *testing.T) {
	a, b := start(t, &fake{}), start(t, &fake{})
	name := fmt.Sprint("localhost:", b.Address().Port())
	link := must(a.dial(t, b, name))
	if must(link.Hello(t.Context(), Greeting{})); link.Address() != name {
		t.Errorf("linked to %s", link.Address())
	}
}

func TestDialFailuresNameTheirCause(t *testing.T) {
	a, b := start(t, &fake{}), start(t, &fake{})
	newer := must(tls.Listen("tcp", "127.0.0.1:0", b.identity.ServerTLS("ficus/2/call")))
	defer func() { _ = newer.Close() }()
	go func() {
		for conn, err := newer.Accept(); err == nil; conn, err = newer.Accept() {
			_ = conn.(*tls.Conn).Handshake()
			_ = conn.Close()
		}
	}()
	check := func(to *fake, address string, want error) {
		t.Helper()
		if _, err := a.dial(t, to, address); !errors.Is(err, want) || !errors.Is(err, api.ErrUnreachable) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
	check(a, a.Address().String(), errSelf)
	check(a, b.Address().String(), identity.ErrWrongKey)
	check(b, newer.Addr().String(), ErrVersion)
	b.SetOnline(false)
	check(b, b.Address().String(), errHungUp)
	a.SetOnline(false)
	check(b, b.Address().String(), ErrOffline)

	if _, err := Listen(a.identity, a.Address().String(), a, slog.Default()); !errors.Is(err, api.ErrBusy) {
		t.Errorf("a port in use gives %v", err)
	}
}

func TestCopiesOfANodeLink(t *testing.T) {
	a := start(t, &fake{})
	clone := startAs(t, &fake{}, a.identity)
	if link := must(a.dial(t, clone)); link.Instance() != clone.Instance() {
		t.Errorf("linked to instance %d", link.Instance())
	}
}

func TestSilentAddressDoesNotHideAGoodOne(t *testing.T) {
	a, b := start(t, &fake{}), start(t, &fake{})
	silent := must(net.Listen("tcp", "127.0.0.1:0"))
	defer func() { _ = silent.Close() }()
	if link := must(a.dial(t, b, silent.Addr().String(), b.Address().String())); link.Address() != b.Address().String() {
		t.Errorf("linked to %s", link.Address())
	}
}

func TestStrangerMaySendLittle(t *testing.T) {
	b := start(t, &fake{})
	large := Greeting{Chain: [][]byte{noise(unadmittedBytes)}}
	link := must(start(t, &fake{}).dial(t, b))
	link.Hold()
	if _, err := link.Hello(t.Context(), large); !errors.Is(err, api.ErrUnreachable) {
		t.Errorf("a stranger's large message gives %v", err)
	}
	member := b.remote(t).Link
	must(member.Hello(t.Context(), large))
	if _, err := member.Hello(t.Context(), Greeting{Chain: [][]byte{make([]byte, api.MaxMessage)}}); !errors.Is(err, api.ErrTooBig) {
		t.Errorf("a member's oversized message gives %v", err)
	}
}

func TestReleasedLinkCloses(t *testing.T) {
	link := must(start(t, &fake{}).dial(t, start(t, &fake{})))
	link.Hold()()
	await(t, "the link to close", link.Done())
}

func TestIdleConnectionsCannotKeepAMemberOut(t *testing.T) {
	b := start(t, &fake{})
	var first net.Conn
	for i := range maxHandshakes + 1 {
		conn := must(net.Dial("tcp", b.Address().String()))
		defer func() { _ = conn.Close() }()
		if i == 0 {
			first = conn
		}
	}
	dropped := make(chan struct{})
	go func() {
		_, _ = io.Copy(io.Discard, first)
		close(dropped)
	}()
	await(t, "the oldest handshake to be dropped", dropped)
	b.remote(t)
}

func TestStrangersCannotCrowdOutAMember(t *testing.T) {
	b := start(t, &fake{})
	member := b.remote(t).Link
	first := must(start(t, &fake{}).dial(t, b))
	_, _ = first.Redeem(t.Context(), JoinRequest{}) // so that b has it before the others
	for range maxUnheld {
		must(start(t, &fake{}).dial(t, b))
	}
	await(t, "the oldest stranger to be dropped", first.Done())
	must(member.Hello(t.Context(), Greeting{}))
}
