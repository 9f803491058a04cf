package blob

import (
	"bytes"
	"crypto/sha256"
	"testing"

	"ficus/api"
)

func FuzzDecodeList(f *testing.F) {
	chunk := Entry{Ref: api.Ref{BlobID: api.BlobID{Hash: api.Hash{1}}, Size: 9}, Stored: 9}
	f.Add(byte(1), EncodeList([]Entry{chunk, {Ref: api.Ref{Size: 1 << 40}}}))
	f.Add(byte(1), EncodeList([]Entry{chunk, {Ref: api.Ref{Size: api.MaxFileSize}}}))
	f.Add(byte(2), EncodeList([]Entry{chunk, chunk}))
	f.Fuzz(func(t *testing.T, level byte, data []byte) {
		entries, err := DecodeList(api.Level(level), data)
		if err != nil {
			wantError(t, err, api.ErrDamaged)
			return
		}
		total := Total(entries)
		if total.Size <= 0 || total.Size > api.MaxFileSize || total.Stored > total.Size {
			t.Fatalf("accepted a list of %+v", total)
		}
		if !bytes.Equal(EncodeList(entries), data) {
			t.Fatal("the encoding is not canonical")
		}
	})
}

// FuzzScanPack checks that no bytes before an entry can hide it.
func FuzzScanPack(f *testing.F) {
	entry := func(data []byte) []byte {
		id := api.BlobID{Hash: sha256.Sum256(data)}
		return append(appendHeader(nil, id, len(data), entryChecksum(id, data)), data...)
	}
	f.Add(entry([]byte("whole")))
	f.Add(entry([]byte("a torn entry"))[:packHeader+2])
	f.Add([]byte(packMagic))
	f.Fuzz(func(t *testing.T, junk []byte) {
		var last []byte
		check(t, scanPack(append(bytes.Clone(junk), entry([]byte("last"))...), func(id api.BlobID, _ int, data []byte) error {
			last = data
			return Check(id, data)
		}))
		if string(last) != "last" {
			t.Fatalf("the last entry is %q", last)
		}
	})
}
