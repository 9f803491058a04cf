package beacon

import (
	"bytes"
	"errors"
	"math"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"ficus/api"
	"ficus/api/identity"
	"ficus/vv"
)

var (
	volume           = api.VolumeID([]byte("0123456789abcdef"))
	source           = netip.MustParseAddrPort("192.0.2.1:7654")
	member, outsider = newKey(1), newKey(2)
	sample           = Beacon{member.Key(), 9, 5, source, vv.Vector{{Writer: 300, Counter: 2}}}
)

func newKey(seed byte) *identity.Identity {
	id, err := identity.Generate(rand.NewChaCha8([32]byte{seed}))
	if err != nil {
		panic(err)
	}
	return id
}

func isMember(key api.NodeKey) bool { return key == member.Key() }

func deobfuscate(c *Channel, datagram []byte) []byte {
	signed, _ := c.obfuscator.Open(nil, nil, datagram[len(magic):], nil)
	return signed
}

func TestDatagramIsAcceptedOnce(t *testing.T) {
	c := NewChannel(volume)
	datagram := c.Seal(member, sample)
	if bytes.Contains(datagram, volume[:]) || bytes.Contains(datagram, sample.Key[:]) {
		t.Error("the volume or the key is in clear")
	}
	if got, err := c.Open(datagram, source.Addr(), isMember); err != nil || !reflect.DeepEqual(got, sample) {
		t.Fatalf("opened %+v, %v", got, err)
	}
	older, newer, clone := sample, sample, sample
	older.Serial--
	newer.Serial++
	clone.Instance++
	for i, step := range []struct {
		beacon Beacon
		want   error
	}{{sample, ErrReplayed}, {older, ErrReplayed}, {clone, nil}, {newer, nil}, {clone, ErrReplayed}} {
		if _, err := c.Open(c.Seal(member, step.beacon), source.Addr(), isMember); !errors.Is(err, step.want) {
			t.Errorf("step %d: got %v, want %v", i, err, step.want)
		}
	}
}

func TestForgeriesAreRefused(t *testing.T) {
	c, other := NewChannel(volume), NewChannel(api.VolumeID{1})
	good := c.Seal(member, sample)
	refuse := func(what string, datagram []byte, from netip.Addr, want error) {
		t.Helper()
		if _, err := c.Open(datagram, from, isMember); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", what, err, want)
		}
	}
	refuse("from another address", good, source.Addr().Next(), ErrForged)
	refuse("by an outsider", c.Seal(outsider, sample), source.Addr(), ErrForged)
	refuse("for another volume", other.Seal(member, sample), source.Addr(), ErrForeign)
	refuse("moved from another volume", c.obfuscate(deobfuscate(other, other.Seal(member, sample))), source.Addr(), ErrForged)
	// Whoever has seen a token knows the volume's id, and so can redo the veil.
	for i := range deobfuscate(c, good) {
		bent := deobfuscate(c, good)
		bent[i] ^= 1
		refuse("with a flipped bit", c.obfuscate(bent), source.Addr(), ErrForged)
	}
	refuse("the original, after all those", good, source.Addr(), nil)
}

func TestLargestDatagramFits(t *testing.T) {
	large := sample
	large.Moved = nil
	for writer := range vv.Writer(1000) {
		large.Moved = append(large.Moved, vv.Stamp{Writer: writer, Counter: math.MaxUint64})
	}
	c := NewChannel(volume)
	if got, err := c.Open(c.Seal(member, large), source.Addr(), isMember); err != nil || !slices.Equal(got.Moved, large.Moved[:maxMoved]) {
		t.Errorf("opened %d entries, %v", len(got.Moved), err)
	}
}

func FuzzOpen(f *testing.F) {
	c := NewChannel(volume)
	f.Add(c.Seal(member, sample))
	f.Add(deobfuscate(c, c.Seal(member, sample)))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, datagram := range [][]byte{data, c.obfuscate(data)} {
			if got, err := NewChannel(volume).Open(datagram, source.Addr(), isMember); err == nil && !reflect.DeepEqual(got, sample) {
				t.Errorf("accepted %+v, which nobody signed", got)
			}
		}
	})
}
