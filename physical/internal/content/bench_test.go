package content

import (
	"encoding/binary"
	"errors"
	"log/slog"
	"math/rand/v2"
	"testing"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/kv"
)

// BenchmarkBigFile writes, reads and edits 1 GiB on disk.
func BenchmarkBigFile(b *testing.B) {
	const size, piece = 1 << 30, 1 << 20
	dir := b.TempDir()
	db, err := kv.Open(dir, slog.New(slog.DiscardHandler))
	check(b, err)
	table, err := db.Table("", dir)
	check(b, err)
	packs, err := blob.Open(table, dir+"/packs")
	check(b, err)
	defer func() { check(b, errors.Join(packs.Close(), db.Close())) }()
	session, data := packs.Begin(), noise(1, piece)
	var root api.Ref

	b.Run("write", func(b *testing.B) {
		b.SetBytes(size)
		for b.Loop() {
			d := NewDraft(session, api.Ref{})
			for offset := int64(0); offset < size; offset += piece {
				for i := 0; i < piece; i += minHole { // so that no chunk repeats
					binary.BigEndian.PutUint64(data[i:], rand.Uint64())
				}
				write(b, d, data, offset)
			}
			root = seal(b, d)
			check(b, table.Sync())
		}
	})
	b.Run("read", func(b *testing.B) {
		b.SetBytes(size)
		for b.Loop() {
			d := NewDraft(session, root)
			for offset := int64(0); offset < size; offset += piece {
				_, err := d.ReadAt(data, offset)
				check(b, err)
			}
		}
	})
	b.Run("overwrite", func(b *testing.B) {
		d := NewDraft(session, root)
		for b.Loop() {
			write(b, d, data[:4096], rand.Int64N(size))
			seal(b, d)
		}
	})
}
