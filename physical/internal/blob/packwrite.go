package blob

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"ficus/api"
	"ficus/physical/internal/kv"
)

const (
	packLimit     = kv.ReliefRoom // so that a pack can be compacted on a full disk
	writebackStep = 2 << 20
	maxUnsynced   = 16 // finished packs that may wait for a commit
)

// openPack is a pack that this run is writing, or has yet to sync.
type openPack struct {
	id           packID
	file         *os.File
	size, synced int64
	received     int64 // bytes that came from peers
}

// append adds a blob to the current pack. If behind is set, the write may be delayed until the
// next sync.
func (p *packs) append(id api.BlobID, data []byte, behind, received bool) (location, error) {
	checksum := entryChecksum(id, data)
	p.mu.Lock()
	unsynced, queued := len(p.finished), len(p.queue)
	p.mu.Unlock()
	var err error
	if unsynced >= maxUnsynced {
		err = p.sync()
	} else if queued >= maxQueued {
		err = p.drain(maxQueued - 1)
	}
	if err != nil {
		return location{}, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.start(); err != nil {
		return location{}, err
	}
	pack := p.current
	offset := p.size[pack.id]
	if p.scratch = appendHeader(p.scratch[:0], id, len(data), checksum); behind {
		p.enqueue(pack, offset, p.scratch)
		p.enqueue(pack, offset+packHeader, data)
	} else {
		p.scratch = append(p.scratch, data...)
		if _, err := pack.file.WriteAt(p.scratch, offset); err != nil {
			// The next entry goes to the same offset, so a torn one is never followed.
			return location{}, kv.NameFull(errors.Join(err, pack.file.Truncate(offset)))
		}
	}
	end := offset + packHeader + int64(len(data))
	if received {
		pack.received += int64(len(data))
	}
	p.size[pack.id], pack.size = end, end
	if end >= p.limit {
		p.finish()
	}
	return location{pack.id, uint32(offset), uint32(len(data)), checksum}, nil
}

// start opens a new pack if there is none to append to.
func (p *packs) start() error {
	switch {
	case p.closed:
		return errClosed
	case p.failure != nil || p.current != nil:
		return p.failure
	}
	p.last++
	file, err := os.OpenFile(p.last.path(p.dir), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return kv.NameFull(err)
	}
	p.current, p.size[p.last], p.folderDirty = &openPack{id: p.last, file: file}, 0, true
	return nil
}

func (p *packs) finish() {
	if p.current != nil {
		p.finished = append(p.finished, p.current)
		p.current = nil
	}
}

// retire stops appends to a pack.
func (p *packs) retire(id packID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.current != nil && p.current.id == id {
		p.finish()
	}
}

// sync makes every append so far durable, without holding up new ones.
func (p *packs) sync() error {
	p.syncMu.Lock()
	defer p.syncMu.Unlock()
	p.mu.Lock()
	finished, err := slices.Clip(p.finished), p.failure
	marks := map[*openPack]int64{}
	var dirty []*os.File
	for _, pack := range append(finished, p.current) {
		if pack != nil && pack.synced < pack.size {
			dirty, marks[pack] = append(dirty, pack.file), pack.size
		}
	}
	p.mu.Unlock()
	// A failed write stays queued, so it succeeds later if space is freed.
	if err := p.drain(0); err != nil {
		return err
	}
	p.mu.Lock()
	for pack, size := range marks {
		pack.synced = size
	}
	if p.folderDirty {
		dirty = append(dirty, p.folder)
	}
	p.finished, p.folderDirty = slices.Clone(p.finished[len(finished):]), false
	p.mu.Unlock()

	for _, file := range dirty {
		if err == nil {
			err = file.Sync()
		}
	}
	for _, pack := range finished {
		// No program here asked for these bytes, so they should not displace its cached pages.
		// Reusing their pages also halves the kernel's work for the next pack.
		if pack.received > pack.size/2 {
			dropCached(pack.file)
		}
		err = errors.Join(err, pack.file.Close())
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if err != nil && p.failure == nil {
		// The kernel may have dropped the pages, so a second try would prove nothing.
		p.failure = fmt.Errorf("sync the packs: %w", err)
	}
	return p.failure
}
