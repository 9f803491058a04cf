package identity

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"math/big"
	"time"

	"ficus/api"
)

// ErrWrongKey says that a node answered, but not the one that was dialled.
var ErrWrongKey = errors.New("another node answers at this address")

// selfSigned wraps the key in the certificate that TLS insists on. Only the key
// is ever read from one: its dates mean nothing, as clocks may be wrong.
func selfSigned(private ed25519.PrivateKey) (tls.Certificate, error) {
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1),
		NotBefore:    time.Unix(0, 0),
		NotAfter:     time.Unix(0, 0),
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private}, err
}

// ClientTLS is for dialling the node that has the given key, and no other.
func (id *Identity) ClientTLS(server api.NodeKey, protocols ...string) *tls.Config {
	config := id.config(protocols)
	config.InsecureSkipVerify = true // the pin below replaces authorities, names and dates
	config.VerifyConnection = func(state tls.ConnectionState) error {
		key, err := PeerKey(state)
		if err == nil && key != server {
			return ErrWrongKey
		}
		return err
	}
	return config
}

// ServerTLS accepts any client that proves an ed25519 key, since a joining node's key is not
// known yet. The caller decides what that key may do.
func (id *Identity) ServerTLS(protocols ...string) *tls.Config {
	config := id.config(protocols)
	config.ClientAuth = tls.RequireAnyClientCert
	config.VerifyConnection = func(state tls.ConnectionState) error {
		_, err := PeerKey(state)
		return err
	}
	return config
}

func (id *Identity) config(protocols []string) *tls.Config {
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		Certificates:           []tls.Certificate{id.certificate},
		NextProtos:             protocols,
		SessionTicketsDisabled: true,
	}
}

// PeerKey returns the key that the other side of a finished handshake proved.
func PeerKey(state tls.ConnectionState) (api.NodeKey, error) {
	if len(state.PeerCertificates) == 1 {
		if key, ok := state.PeerCertificates[0].PublicKey.(ed25519.PublicKey); ok {
			return api.NodeKey(key), nil
		}
	}
	return api.NodeKey{}, errors.New("the peer did not show exactly one ed25519 key")
}
