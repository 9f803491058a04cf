package blob

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"sync"

	"ficus/api"
	"ficus/physical/internal/kv"
)

// hashPrefix is the start of a hash. When two collide, garbage is kept a while longer.
type hashPrefix uint64

func hashPrefixOf(id api.BlobID) hashPrefix { return hashPrefix(binary.BigEndian.Uint64(id.Hash[:])) }

// blobSet keeps whole ids only for lists, which a sweep must read.
type blobSet struct {
	chunks map[hashPrefix]struct{}
	lists  map[api.BlobID]struct{}
}

func (set *blobSet) add(id api.BlobID) {
	if id.Level == 0 {
		add(&set.chunks, hashPrefixOf(id))
	} else {
		add(&set.lists, id)
	}
}

func (set *blobSet) remove(id api.BlobID) {
	if id.Level == 0 {
		delete(set.chunks, hashPrefixOf(id))
	} else {
		delete(set.lists, id)
	}
}

func (set *blobSet) has(id api.BlobID) (found bool) {
	if id.Level == 0 {
		_, found = set.chunks[hashPrefixOf(id)]
	} else {
		_, found = set.lists[id]
	}
	return found
}

// protection keeps a sweep from deleting blobs that sessions use. A session protects a blob
// before it looks it up, and a sweep deletes under the lock: so either the sweep spares the
// blob, or the session finds it gone.
type protection struct {
	sync.Mutex
	sessions map[*Session]struct{} // those that protect anything
	fresh    *blobSet              // protected since the running sweep last looked
}

// Session protects from Sweep whatever it has stored, pinned or found with Has,
// subtrees included. It is safe for concurrent use.
type Session struct {
	store     *Store
	protected blobSet
}

// Begin starts a session.
func (s *Store) Begin() *Session { return &Session{store: s} }

// Reset forgets what the session has protected so far.
func (s *Session) Reset() {
	g := &s.store.protection
	g.Lock()
	defer g.Unlock()
	s.protected = blobSet{}
	delete(g.sessions, s)
}

// Close ends the session.
func (s *Session) Close() { s.Reset() }

// Pin protects a tree, whether or not it is stored yet.
func (s *Session) Pin(ref api.Ref) {
	if !ref.IsHole() {
		s.protect(ref.BlobID)
	}
}

func (s *Session) protect(id api.BlobID) {
	g := &s.store.protection
	g.Lock()
	defer g.Unlock()
	add(&g.sessions, s)
	s.protected.add(id)
	if g.fresh != nil {
		g.fresh.add(id)
	}
}

// Get is Store.Get.
func (s *Session) Get(id api.BlobID, buf []byte) ([]byte, error) { return s.store.Get(id, buf) }

// Has is Store.Has, and protects what it finds.
func (s *Session) Has(id api.BlobID) (bool, error) {
	s.protect(id)
	return s.store.Has(id)
}

// Put stores a blob. The subtree of a list must be stored and protected already.
// It may use the disk's reserve: the caller checks for room when it accepts bytes.
func (s *Session) Put(level api.Level, data []byte) (api.BlobID, error) {
	id := api.BlobID{Hash: sha256.Sum256(data), Level: level}
	return id, s.put(id, data, kv.Relief)
}

// PutVerified is Put for bytes that should have a known hash. It replaces a
// damaged copy.
func (s *Session) PutVerified(id api.BlobID, data []byte) error {
	if err := Check(id, data); err != nil {
		return err
	}
	return s.put(id, data, kv.Growth)
}

func (s *Session) put(id api.BlobID, data []byte, need kv.Need) (err error) {
	if len(data) == 0 || len(data) > api.MaxBlob {
		return fmt.Errorf("%w: a blob of %d bytes", api.ErrInvalid, len(data))
	}
	var children []Entry
	if id.Level > 0 {
		if children, err = DecodeList(id.Level, data); err != nil {
			return err
		}
	}
	s.protect(id)
	if id.Level > 0 && s.store.isDamaged(id) {
		// Its subtree may have gone missing with it.
		if err := s.store.missChildren(children); err != nil {
			return err
		}
	}
	if err := s.store.put(id, data, need); err != nil || id.Level == 0 {
		return err
	}
	// The list now protects its children, so a huge file costs the session little.
	g := &s.store.protection
	g.Lock()
	defer g.Unlock()
	if s.protected.has(id) {
		for _, child := range children {
			s.protected.remove(child.BlobID)
		}
	}
	if g.fresh != nil {
		g.fresh.add(id) // a sweep may have looked for it before it was stored
	}
	return nil
}
