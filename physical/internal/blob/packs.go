package blob

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"

	"ficus/api"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/kv/badgerfile"
)

const (
	packSuffix = ".pack"
	maxReaders = 64
)

var errClosed = fmt.Errorf("the blob store is %w", api.ErrClosed)

// packID numbers packs in order of creation, from 1.
type packID uint32

func (id packID) path(dir string) string {
	return filepath.Join(dir, fmt.Sprintf("%08x%s", uint32(id), packSuffix))
}

// packs is a folder of pack files.
type packs struct {
	dir    string
	folder *os.File

	syncMu  sync.Mutex // taken before drainMu
	drainMu sync.Mutex // taken before mu

	mu          sync.Mutex
	size        map[packID]int64
	last        packID
	limit       int64
	current     *openPack
	finished    []*openPack // full, and open until they are synced
	folderDirty bool        // the folder needs a sync
	scratch     []byte
	queue       []*pendingWrite // not yet in their files
	draining    bool
	failure     error
	closed      bool

	readersMu sync.Mutex
	readers   map[packID]*os.File // nil once closed
}

func listPacks(dir string) (map[packID]int64, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	sizes := map[packID]int64{}
	for _, entry := range entries {
		name, isPack := strings.CutSuffix(entry.Name(), packSuffix)
		if id, err := strconv.ParseUint(name, 16, 32); isPack && err == nil {
			info, err := entry.Info()
			if err != nil {
				return nil, err
			}
			sizes[packID(id)] = info.Size()
		}
	}
	return sizes, nil
}

// openPacks never reopens a pack for writing: its tail may be torn.
func openPacks(dir string) (*packs, error) {
	if err := kv.MakeDir(dir); err != nil {
		return nil, err
	}
	sizes, err := listPacks(dir)
	if err != nil {
		return nil, err
	}
	folder, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	p := &packs{dir: dir, folder: folder, size: sizes, limit: packLimit, readers: map[packID]*os.File{}}
	for id := range sizes {
		p.last = max(p.last, id)
	}
	return p, nil
}

func (p *packs) sizes() map[packID]int64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	return maps.Clone(p.size)
}

// reserve keeps a new pack from taking the number of one that is missing.
func (p *packs) reserve(id packID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.last = max(p.last, id)
}

// abandon stops using the descriptors of a pack that was removed or cut short from outside.
func (p *packs) abandon(id packID) {
	p.retire(id)
	p.readersMu.Lock()
	defer p.readersMu.Unlock()
	p.evict(id)
}

func (p *packs) read(id api.BlobID, at location, buf []byte) ([]byte, error) {
	if err := p.awaitWritten(at); err != nil {
		return nil, err
	}
	data := slices.Grow(buf[:0], int(at.length))[:at.length]
	for {
		file, err := p.reader(at.pack)
		if err == nil {
			_, err = file.ReadAt(data, int64(at.offset)+packHeader)
		}
		switch {
		case errors.Is(err, fs.ErrClosed): // evicted meanwhile
		case err != nil:
			return nil, badgerfile.NameDamage(at.pack.path(p.dir), err)
		case entryChecksum(id, data) != at.checksum:
			return nil, fmt.Errorf("%w: blob %x in %s", api.ErrDamaged, id.Hash, at.pack.path(p.dir))
		default:
			return data, nil
		}
	}
}

func (p *packs) reader(id packID) (*os.File, error) {
	p.readersMu.Lock()
	defer p.readersMu.Unlock()
	if p.readers == nil {
		return nil, errClosed
	}
	if file := p.readers[id]; file != nil {
		return file, nil
	}
	for other := range p.readers {
		if len(p.readers) < maxReaders {
			break
		}
		p.evict(other)
	}
	file, err := os.Open(id.path(p.dir))
	if err == nil {
		p.readers[id] = file
	}
	return file, err
}

func (p *packs) evict(id packID) {
	if file := p.readers[id]; file != nil {
		_ = file.Close() // it was only read
		delete(p.readers, id)
	}
}

// remove deletes a finished pack that no durable index entry names.
func (p *packs) remove(id packID) error {
	if err := os.Remove(id.path(p.dir)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	p.readersMu.Lock()
	p.evict(id)
	p.readersMu.Unlock()
	p.mu.Lock()
	delete(p.size, id)
	p.folderDirty = true // some filesystems free the blocks only at a sync
	p.mu.Unlock()
	return p.sync()
}

func (p *packs) close() error {
	p.readersMu.Lock()
	wasClosed := p.readers == nil
	for id := range p.readers {
		p.evict(id)
	}
	p.readers = nil
	p.readersMu.Unlock()
	if wasClosed {
		return nil
	}
	p.mu.Lock()
	p.closed = true
	p.finish()
	p.mu.Unlock()
	return errors.Join(p.sync(), p.folder.Close())
}
