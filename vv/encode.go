package vv

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
)

// MaxWriters bounds a decoded vector: a restart every hour for 30 years.
const MaxWriters = 1 << 18

var (
	errTruncated = errors.New("version vector is cut short")
	errUnsorted  = errors.New("version vector is not sorted by writer")
	errTooLong   = errors.New("version vector has more than 262144 writers")
)

// EncodeStamps writes each stamp as 8 big-endian bytes of writer and a varint.
func EncodeStamps(stamps []Stamp) []byte {
	if len(stamps) == 0 {
		return nil
	}
	out := make([]byte, 0, 11*len(stamps))
	for _, s := range stamps {
		out = s.Append(out)
	}
	return out
}

// Append adds s to a list that EncodeStamps wrote.
func (s Stamp) Append(list []byte) []byte {
	return binary.AppendUvarint(binary.BigEndian.AppendUint64(list, uint64(s.Writer)), uint64(s.Counter))
}

// DecodeStamps is the inverse of EncodeStamps.
func DecodeStamps(data []byte) ([]Stamp, error) {
	var stamps []Stamp
	for len(data) > 0 {
		if len(stamps) == MaxWriters {
			return nil, errTooLong
		}
		if len(data) < 9 {
			return nil, errTruncated
		}
		counter, n := binary.Uvarint(data[8:])
		if n <= 0 {
			return nil, errTruncated
		}
		stamps = append(stamps, Stamp{Writer(binary.BigEndian.Uint64(data)), Counter(counter)})
		data = data[8+n:]
	}
	return stamps, nil
}

// Diff encodes the entries in which v differs from base. With a nil base it is
// the canonical encoding of v.
func (v Vector) Diff(base Vector) []byte {
	var changed []Stamp
	zip(v, base, func(writer Writer, mine, theirs Counter) {
		if mine != theirs {
			changed = append(changed, Stamp{writer, mine})
		}
	})
	return EncodeStamps(changed)
}

// Patch returns the vector whose Diff against base is diff.
func Patch(base Vector, diff []byte) (Vector, error) {
	changed, err := DecodeStamps(diff)
	if err != nil {
		return nil, err
	}
	if len(changed) == 0 {
		return base, nil
	}
	for i := 1; i < len(changed); i++ {
		if changed[i-1].Writer >= changed[i].Writer {
			return nil, errUnsorted
		}
	}
	var out Vector
	zip(base, changed, func(writer Writer, counter, replacement Counter) {
		if _, replaced := Vector(changed).find(writer); replaced {
			counter = replacement
		}
		if counter > 0 {
			out = append(out, Stamp{writer, counter})
		}
	})
	if len(out) > MaxWriters {
		return nil, errTooLong
	}
	return out, nil
}

// Digest is a hash of a vector, sent in its place when the peer probably has the vector.
type Digest [16]byte

// Digest hashes the canonical encoding of v.
func (v Vector) Digest() Digest {
	sum := sha256.Sum256(EncodeStamps(v))
	return Digest(sum[:16])
}
