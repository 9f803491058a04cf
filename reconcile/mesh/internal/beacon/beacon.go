// Package beacon encodes and verifies the multicast datagram in which a member says where it
// listens and what is new. docs/internals/network.md gives the format.
package beacon

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"

	"ficus/api"
	"ficus/api/identity"
	"ficus/api/transport"
	"ficus/vv"
)

const (
	// MaxSize bounds a datagram, well inside any link's MTU.
	MaxSize = 1024
	// maxMoved is how many vector entries fit. Dropping the rest is harmless: a receiver that
	// lacks any one of them pulls everything.
	maxMoved = 32

	magic                  = "ficus" + transport.Version
	domain identity.Domain = "ficus beacon " + transport.Version
)

// The reasons for refusing a datagram.
var (
	ErrForeign  = errors.New("the datagram is not for this volume")
	ErrForged   = errors.New("the datagram is forged")
	ErrReplayed = errors.New("the datagram is a replay")
)

// Serial numbers the datagrams of one instance, from 1.
type Serial uint64

// Beacon is the content of a datagram.
type Beacon struct {
	Key      api.NodeKey // Seal fills it in
	Instance transport.Instance
	Serial   Serial
	Source   netip.AddrPort // the datagram's source address, and the sender's TCP port
	Moved    vv.Vector
}

type head struct {
	Key      api.NodeKey
	Instance transport.Instance
	Serial   Serial
	Address  [16]byte
	Port     uint16
}

// Channel seals and opens one volume's datagrams.
type Channel struct {
	volume api.VolumeID
	// obfuscator only hides the sender and the volume from those who lack the volume's id. The
	// signature is what authenticates.
	obfuscator cipher.AEAD
	seen       map[api.NodeKey][]lastSerial
}

// lastSerial is the latest serial heard from an instance.
type lastSerial struct {
	instance transport.Instance
	serial   Serial
}

// maxInstances bounds the instances remembered for one member.
const maxInstances = 64

// NewChannel returns a channel that has heard nothing yet.
func NewChannel(volume api.VolumeID) *Channel {
	key := sha256.Sum256(append([]byte(domain), volume[:]...))
	// Neither can fail: the key and the block have the right sizes.
	block, _ := aes.NewCipher(key[:])
	obfuscator, _ := cipher.NewGCMWithRandomNonce(block)
	return &Channel{volume, obfuscator, map[api.NodeKey][]lastSerial{}}
}

// Seal makes a datagram. It is safe for concurrent use.
func (c *Channel) Seal(id *identity.Identity, b Beacon) []byte {
	// Append fails only for a type of no fixed size.
	body, _ := binary.Append(nil, binary.BigEndian, head{id.Key(), b.Instance, b.Serial, b.Source.Addr().As16(), b.Source.Port()})
	body = append(body, b.Moved[:min(len(b.Moved), maxMoved)].Diff(nil)...)
	return c.obfuscate(append(body, id.Sign(domain, slices.Concat(c.volume[:], body))...))
}

func (c *Channel) obfuscate(signed []byte) []byte {
	return c.obfuscator.Seal([]byte(magic), nil, signed, nil)
}

// Open accepts a datagram once, if a member signed it for the address that it
// came from. Calls to it must not overlap.
func (c *Channel) Open(datagram []byte, from netip.Addr, isMember func(api.NodeKey) bool) (Beacon, error) {
	obfuscated, ours := bytes.CutPrefix(datagram, []byte(magic))
	if !ours || len(datagram) > MaxSize {
		return Beacon{}, ErrForeign
	}
	signed, err := c.obfuscator.Open(nil, nil, obfuscated, nil)
	if err != nil {
		return Beacon{}, ErrForeign
	}
	var h head
	start, err := binary.Decode(signed, binary.BigEndian, &h)
	end := len(signed) - identity.SignatureSize
	if err != nil || end < start || h.Address != from.As16() || !isMember(h.Key) ||
		!identity.Verify(h.Key, domain, slices.Concat(c.volume[:], signed[:end]), signed[end:]) {
		return Beacon{}, ErrForged
	}
	moved, err := vv.Patch(nil, signed[start:end])
	if err != nil {
		return Beacon{}, ErrForged
	}
	if !c.advance(h.Key, lastSerial{h.Instance, h.Serial}) {
		return Beacon{}, ErrReplayed
	}
	return Beacon{h.Key, h.Instance, h.Serial, netip.AddrPortFrom(from, h.Port), moved}, nil
}

func (c *Channel) advance(key api.NodeKey, latest lastSerial) bool {
	serials := c.seen[key]
	if i := slices.IndexFunc(serials, func(m lastSerial) bool { return m.instance == latest.instance }); i >= 0 {
		if latest.serial <= serials[i].serial {
			return false
		}
		serials = slices.Delete(serials, i, i+1)
	}
	c.seen[key] = append(serials[max(0, len(serials)+1-maxInstances):], latest)
	return true
}
