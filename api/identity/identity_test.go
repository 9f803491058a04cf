package identity

import (
	"bytes"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"net"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"ficus/api"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestRacingLoadsMakeOnePrivateKey(t *testing.T) {
	folder := t.TempDir()
	path := filepath.Join(folder, "key")
	keys := make([]api.NodeKey, 8)
	var all sync.WaitGroup
	for i := range keys {
		all.Go(func() { keys[i] = must(Load(path)).Key() })
	}
	all.Wait()
	for _, key := range keys {
		if later := must(Load(path)).Key(); key != later {
			t.Errorf("loaded %s, and later %s", key, later)
		}
	}
	if mode := must(os.Stat(path)).Mode(); mode != 0o600 {
		t.Errorf("mode is %v", mode)
	}
	if left := must(os.ReadDir(folder)); len(left) != 1 {
		t.Errorf("the folder holds %v", left)
	}
}

func TestDamagedKeyIsReportedAndKept(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key")
	must(Load(path))
	good := must(os.ReadFile(path))
	otherLetter := bytes.Clone(good)
	if otherLetter[40] = 'A'; good[40] == 'A' {
		otherLetter[40] = 'B'
	}
	for _, damaged := range [][]byte{{}, good[:len(good)/2], otherLetter} {
		if err := os.WriteFile(path, damaged, 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := Load(path); !errors.Is(err, api.ErrDamaged) {
			t.Errorf("Load(%q) = %v", damaged, err)
		}
		if !bytes.Equal(must(os.ReadFile(path)), damaged) {
			t.Error("the file was replaced")
		}
	}
}

func TestSignatureHoldsInOneDomain(t *testing.T) {
	id, other := must(Generate(rand.Reader)), must(Generate(rand.Reader))
	message := []byte("message")
	signature := id.Sign("one", message)
	if !Verify(id.Key(), "one", message, signature) {
		t.Error("a good signature fails")
	}
	if Verify(id.Key(), "two", message, signature) || Verify(other.Key(), "one", message, signature) || Verify(id.Key(), "one", nil, signature) {
		t.Error("a signature holds for another domain, key or message")
	}
}

// handshake returns the key that the server saw, and the errors of both sides.
func handshake(client, server *tls.Config) (api.NodeKey, error) {
	listener := must(tls.Listen("tcp", "127.0.0.1:0", server))
	defer func() { _ = listener.Close() }()
	dialled := must(net.Dial("tcp", listener.Addr().String()))
	defer func() { _ = dialled.Close() }()
	clientErr := make(chan error)
	go func() { clientErr <- tls.Client(dialled, client).Handshake() }()
	accepted := must(listener.Accept()).(*tls.Conn)
	serverErr := accepted.Handshake()
	_ = accepted.Close()
	key, _ := PeerKey(accepted.ConnectionState())
	return key, errors.Join(<-clientErr, serverErr)
}

// The certificates expired in 1970, so this also shows that dates do not count.
func TestHandshakeProvesBothKeys(t *testing.T) {
	a, b, c := must(Generate(rand.Reader)), must(Generate(rand.Reader)), must(Generate(rand.Reader))
	if key, err := handshake(a.ClientTLS(b.Key()), b.ServerTLS()); err != nil || key != a.Key() {
		t.Errorf("the server saw %s, %v", key, err)
	}
	if _, err := handshake(a.ClientTLS(b.Key()), c.ServerTLS()); !errors.Is(err, ErrWrongKey) {
		t.Errorf("with another server: %v", err)
	}
	for name, spoil := range map[string]func(*tls.Config){
		"no certificate":       func(config *tls.Config) { config.Certificates = nil },
		"borrowed certificate": func(config *tls.Config) { config.Certificates[0].PrivateKey = c.private },
		"TLS 1.2":              func(config *tls.Config) { config.MinVersion, config.MaxVersion = tls.VersionTLS12, tls.VersionTLS12 },
	} {
		config := a.ClientTLS(b.Key())
		spoil(config)
		if _, err := handshake(config, b.ServerTLS()); err == nil {
			t.Errorf("a client with %s was accepted", name)
		}
	}
}
