package badgerfile

import (
	"bytes"
	"os"
	"testing"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
)

// FuzzFiles gives arbitrary bytes to the parsers of a log and of a table.
func FuzzFiles(f *testing.F) {
	check := func(err error) {
		f.Helper()
		if err != nil {
			f.Fatal(err)
		}
	}
	dir := f.TempDir()
	db, err := badger.Open(badger.DefaultOptions(dir).WithLogger(nil).WithMemTableSize(8 << 20).WithValueLogFileSize(1 << 20).WithCompression(options.None))
	check(err)
	check(db.Update(func(txn *badger.Txn) error { return txn.Set([]byte("key"), []byte("value")) }))
	seed := func(extension string) {
		paths, err := FilesIn(dir, extension)
		check(err)
		data, err := os.ReadFile(paths[0])
		check(err)
		f.Add(data[:min(len(data), 512)])
	}
	seed(".mem")
	check(db.Close())
	seed(".sst")
	f.Fuzz(func(t *testing.T, data []byte) {
		l := &Logs{whole: map[Version]bool{}}
		l.parse(data)
		for start, end := nextBlock(data, 0); end > 0; start, end = nextBlock(data, end) {
			l.writes = append(l.writes, decodeBlock(data[start:end])...)
		}
		for _, write := range l.writes {
			if !bytes.Contains(data, write.Value) {
				t.Fatalf("made up the value %q", write.Value)
			}
		}
	})
}
