// Package blob stores the hashed chunks and lists of one volume in append-only pack files,
// indexed in a kv.Table under keys that start with "B" or "P". docs/internals/storage.md
// describes the formats and the order of writes.
package blob

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"sync"

	"ficus/api"
	"ficus/physical/internal/kv"
)

// inlineLimit is the size from which a blob goes to a pack instead of the index.
const inlineLimit = 256

// Store holds the blobs of one volume. It is safe for concurrent use.
type Store struct {
	table       *kv.Table
	packs       *packs // nil if every blob is inline
	inlineLimit int

	// Writers share this from a blob's append until its index entry is committed.
	indexing   sync.RWMutex
	sweeping   sync.Mutex
	protection protection

	damageMu sync.Mutex
	damaged  map[api.BlobID]struct{}
}

// Open opens the packs in dir, which is created if missing.
func Open(table *kv.Table, dir string) (*Store, error) {
	packs, err := openPacks(dir)
	if err != nil {
		return nil, fmt.Errorf("open the packs in %s: %w", dir, err)
	}
	table.BeforeCommit(packs.sync)
	return &Store{table: table, packs: packs, inlineLimit: inlineLimit}, nil
}

// NewMemory returns a store that keeps every blob in the table.
func NewMemory(table *kv.Table) *Store { return &Store{table: table, inlineLimit: api.MaxBlob + 1} }

// Close syncs and closes the packs. The table may be closed before or after.
func (s *Store) Close() error {
	if s.packs == nil {
		return nil
	}
	return s.packs.close()
}

// Size returns the bytes in packs, garbage included.
func (s *Store) Size() (size int64) {
	if s.packs != nil {
		for _, bytes := range s.packs.sizes() {
			size += bytes
		}
	}
	return size
}

// Has reports whether a blob is indexed. For a list, so is its whole subtree.
func (s *Store) Has(id api.BlobID) (bool, error) {
	_, found, err := s.table.Get(indexKey(id))
	return found, err
}

// Get returns a blob's checked bytes, in buf if that has the capacity. It fails
// with api.ErrAbsent or api.ErrDamaged.
func (s *Store) Get(id api.BlobID, buf []byte) ([]byte, error) {
	return s.get(id, buf, s.isDamaged(id))
}

func (s *Store) get(id api.BlobID, buf []byte, checkHash bool) ([]byte, error) {
	data, err := s.read(id, buf)
	if err == nil && checkHash {
		if err = Check(id, data); err == nil {
			s.forgetDamage(id)
		}
	}
	if kv.IsDamage(err) {
		s.noteDamage(id)
	}
	if err != nil {
		return nil, err
	}
	return data, nil
}

func (s *Store) read(id api.BlobID, buf []byte) ([]byte, error) {
	var tried location
	var failure error
	for {
		value, found, err := s.table.Get(indexKey(id))
		if err != nil {
			return nil, err
		}
		if !found {
			return nil, fmt.Errorf("blob %x: %w", id.Hash, api.ErrAbsent)
		}
		if data, ok := decodeInline(value); ok {
			return append(buf[:0], data...), nil
		}
		at, ok := decodeLocation(value)
		if !ok || s.packs == nil {
			return nil, fmt.Errorf("%w: the index has no place for blob %x", api.ErrDamaged, id.Hash)
		}
		// A failure counts only if compaction has not moved the blob meanwhile.
		if at == tried {
			return nil, failure
		}
		data, err := s.packs.read(id, at, buf)
		if err == nil {
			return data, nil
		}
		tried, failure = at, err
	}
}

// Check returns api.ErrDamaged unless data has the id's hash.
func Check(id api.BlobID, data []byte) error {
	if sha256.Sum256(data) != id.Hash {
		return fmt.Errorf("%w: blob %x does not match its hash", api.ErrDamaged, id.Hash)
	}
	return nil
}

var buffers = sync.Pool{New: func() any { return new([api.MaxBlob]byte) }}

// put stores data, whose hash is id's, unless a good copy is stored.
func (s *Store) put(id api.BlobID, data []byte, need kv.Need) error {
	if !s.holds(id, data) {
		if err := s.write(id, data, need); err != nil {
			return err
		}
	}
	s.forgetDamage(id)
	return nil
}

func (s *Store) holds(id api.BlobID, data []byte) bool {
	if has, _ := s.Has(id); !has { // if the index fails, so does the write
		return false
	}
	buf := buffers.Get().(*[api.MaxBlob]byte)
	defer buffers.Put(buf)
	stored, err := s.read(id, buf[:0])
	return err == nil && bytes.Equal(stored, data)
}

func (s *Store) write(id api.BlobID, data []byte, need kv.Need) error {
	ample := s.table.Room(ampleRoom, kv.Growth) == nil
	if !ample {
		if err := s.table.Room(int64(len(data)), need); err != nil {
			return err
		}
	}
	s.indexing.RLock()
	defer s.indexing.RUnlock()
	tx := s.table.Begin()
	if len(data) < s.inlineLimit {
		tx.Set(indexKey(id), encodeInline(data))
		return tx.Commit()
	}
	at, err := s.packs.append(id, data, ample, need == kv.Growth)
	if err != nil {
		return err
	}
	tx.Set(indexKey(id), at.encode())
	setLength(tx, at.pack, at.end())
	return tx.Commit()
}

// Damaged lists the blobs found damaged since Open and not yet repaired.
func (s *Store) Damaged() []api.BlobID {
	s.damageMu.Lock()
	defer s.damageMu.Unlock()
	return slices.SortedFunc(maps.Keys(s.damaged), compareIDs)
}

func (s *Store) isDamaged(id api.BlobID) bool {
	s.damageMu.Lock()
	defer s.damageMu.Unlock()
	_, damaged := s.damaged[id]
	return damaged
}

func (s *Store) noteDamage(id api.BlobID) {
	s.damageMu.Lock()
	defer s.damageMu.Unlock()
	add(&s.damaged, id)
}

func (s *Store) forgetDamage(id api.BlobID) {
	s.damageMu.Lock()
	defer s.damageMu.Unlock()
	delete(s.damaged, id)
}

// add puts key in a set that is made on first use.
func add[K comparable](set *map[K]struct{}, key K) {
	if *set == nil {
		*set = map[K]struct{}{}
	}
	(*set)[key] = struct{}{}
}
