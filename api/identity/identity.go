// Package identity holds a node's ed25519 key: its file, its signatures, and
// TLS in which a key, not a certificate, says who is speaking.
package identity

import (
	"crypto/ed25519"
	"crypto/tls"
	"fmt"
	"io"

	"ficus/api"
)

// SignatureSize is the length of what Sign returns.
const SignatureSize = ed25519.SignatureSize

// Domain says what a signature is for. One made in a domain is worthless in
// every other, and in TLS. It has 1 to 255 bytes.
type Domain string

// Identity is a node's private key.
type Identity struct {
	private     ed25519.PrivateKey
	certificate tls.Certificate
}

// Generate makes an identity that is stored nowhere.
func Generate(rand io.Reader) (*Identity, error) {
	seed := make([]byte, ed25519.SeedSize)
	if _, err := io.ReadFull(rand, seed); err != nil {
		return nil, fmt.Errorf("make a node key: %w", err)
	}
	return newIdentity(ed25519.NewKeyFromSeed(seed))
}

func newIdentity(private ed25519.PrivateKey) (*Identity, error) {
	certificate, err := selfSigned(private)
	if err != nil {
		return nil, fmt.Errorf("make the node's certificate: %w", err)
	}
	return &Identity{private, certificate}, nil
}

// Key returns the public key, by which other nodes know this one.
func (id *Identity) Key() api.NodeKey { return api.NodeKey(id.private[ed25519.SeedSize:]) }

// Sign signs message for one purpose.
func (id *Identity) Sign(domain Domain, message []byte) []byte {
	signature, err := id.private.Sign(nil, message, &ed25519.Options{Context: string(domain)})
	if err != nil {
		panic(err) // domains are constants, and only an overlong one fails
	}
	return signature
}

// Verify reports whether the holder of key signed message in domain.
func Verify(key api.NodeKey, domain Domain, message, signature []byte) bool {
	return ed25519.VerifyWithOptions(key[:], message, signature, &ed25519.Options{Context: string(domain)}) == nil
}
