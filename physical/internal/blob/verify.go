package blob

import (
	"context"
	"errors"
	"os"

	"ficus/api"
	"ficus/physical/internal/kv"
)

// Verifier finds out whether whole trees can be read. What it finds damaged goes to Damaged.
// It caches its answers, so it should be short-lived, and is not safe for concurrent use.
type Verifier struct {
	store *Store
	sizes map[packID]int64
	lists map[verified]bool
	buf   []byte
}

type verified struct {
	id   api.BlobID
	skim bool
}

// Verifier returns a new Verifier.
func (s *Store) Verifier() *Verifier {
	return &Verifier{store: s, sizes: map[packID]int64{}, lists: map[verified]bool{}, buf: make([]byte, api.MaxBlob)}
}

// Readable reads every blob of a tree. To skim is to read only the lists, and to see that
// each chunk lies within a pack and is not known to be damaged.
func (v *Verifier) Readable(ctx context.Context, id api.BlobID, skim bool) (readable bool, err error) {
	if known, found := v.lists[verified{id, skim}]; found {
		return known, nil
	}
	if readable, err = v.present(id); !readable || err != nil {
		return false, err
	}
	if skim && id.Level == 0 && !v.store.isDamaged(id) {
		return true, nil
	}
	data, err := v.store.Get(id, v.buf[:0])
	var children []Entry
	if err == nil && id.Level > 0 {
		children, err = DecodeList(id.Level, data)
	}
	if kv.IsDamage(err) || errors.Is(err, api.ErrAbsent) {
		return false, nil
	}
	// It goes on past damage, so that one round of healing repairs all of it.
	for i := 0; i < len(children) && err == nil; i++ {
		if !children[i].IsHole() {
			var whole bool
			whole, err = v.Readable(ctx, children[i].BlobID, skim)
			readable = readable && whole
		}
	}
	if err = errors.Join(err, ctx.Err()); err == nil && id.Level > 0 {
		v.lists[verified{id, skim}] = readable
	}
	return readable && err == nil, err
}

// present looks for a blob's pack by its name: one that was removed can still be read
// through an open descriptor, but only until the daemon stops.
func (v *Verifier) present(id api.BlobID) (bool, error) {
	var tried location
	for {
		value, found, err := v.store.table.Get(indexKey(id))
		at, packed := decodeLocation(value)
		switch {
		case err != nil || !found:
			return false, err
		case !packed:
			_, err := v.store.Get(id, v.buf[:0])
			if kv.IsDamage(err) {
				return false, nil
			}
			return err == nil, err
		case at.end() <= v.sizes[at.pack]:
			return true, nil
		case at == tried: // compaction has not moved it meanwhile
			v.store.packs.abandon(at.pack)
			v.store.noteDamage(id)
			return false, nil
		}
		if err := v.store.packs.awaitWritten(at); err != nil {
			return false, err
		}
		if info, err := os.Stat(at.pack.path(v.store.packs.dir)); err == nil {
			v.sizes[at.pack] = info.Size()
		} else if !errors.Is(err, os.ErrNotExist) {
			return false, err
		}
		tried = at
	}
}
