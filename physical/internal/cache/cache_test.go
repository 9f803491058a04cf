package cache

import (
	"bytes"
	"crypto/sha256"
	"os"
	"path/filepath"
	"testing"

	"ficus/api"
)

func piece(name byte) (api.BlobID, []byte) {
	data := bytes.Repeat([]byte{name}, block)
	return api.BlobID{Hash: sha256.Sum256(data)}, data
}

func put(c *Cache, root byte, names string) {
	for _, name := range []byte(names) {
		id, data := piece(name)
		c.Put(rootOf(root), id, data)
	}
}

func rootOf(name byte) api.Ref { return api.Ref{BlobID: api.BlobID{Hash: api.Hash{name}}} }

// expect reads the blobs in the order of the alphabet.
func expect(t *testing.T, c *Cache, want string) {
	t.Helper()
	var got []byte
	for name := byte('a'); name <= 'z'; name++ {
		if id, data := piece(name); bytes.Equal(c.Get(id), data) {
			got = append(got, name)
		}
	}
	files, _ := os.ReadDir(c.dir)
	if string(got) != want || len(files) != len(want) || c.Size() != int64(len(want))*block {
		t.Fatalf("has %q in %d files of %d bytes, want %q", got, len(files), c.Size(), want)
	}
}

func TestTheLeastUsedGoesFirstAlsoAfterARestart(t *testing.T) {
	c := New(filepath.Join(t.TempDir(), "cache"), 3*block)
	put(c, 1, "cba")
	expect(t, c, "abc")
	put(c, 1, "d")
	expect(t, c, "bcd")
	expect(t, New(c.dir, 2*block), "cd")
}

func TestForgetTakesOnlyItsOwn(t *testing.T) {
	c := New(filepath.Join(t.TempDir(), "cache"), 9*block)
	put(c, 1, "ab")
	put(c, 2, "c")
	if c = New(c.dir, 9*block); c.Forget([]api.Ref{rootOf(1)}) != 2*block {
		t.Fatal("it did not free two blocks")
	}
	expect(t, c, "c")
}

func TestDamageIsAMiss(t *testing.T) {
	c := New(filepath.Join(t.TempDir(), "cache"), 9*block)
	put(c, 1, "ab")
	id, _ := piece('a')
	path, _ := c.find(id)
	if err := os.WriteFile(path, make([]byte, block), 0o600); err != nil {
		t.Fatal(err)
	}
	expect(t, c, "b")
}
