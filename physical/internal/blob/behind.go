package blob

import (
	"slices"
	"sync"

	"ficus/physical/internal/kv"
)

// This file writes packs in the background, in large aligned steps. That costs the kernel much
// less, and leaves the writer free to hash the next chunk.

const (
	// ampleRoom is how much of the disk must be free. With less, every blob is written
	// at once, so that a lack of space reaches its writer.
	ampleRoom = 1 << 30
	maxQueued = 4
)

var stepBuffers = sync.Pool{New: func() any { return new([writebackStep]byte) }}

// pendingWrite is bytes that belong in a pack, and end at most at the next multiple of
// writebackStep.
type pendingWrite struct {
	pack   *openPack
	offset int64
	buffer *[writebackStep]byte
	length int64
	closed bool // it takes no more
}

func (s *pendingWrite) end() int64 { return s.offset + s.length }

// enqueue is called with p.mu held.
func (p *packs) enqueue(pack *openPack, offset int64, data []byte) {
	for len(data) > 0 {
		n := len(p.queue)
		if n == 0 || p.queue[n-1].closed || p.queue[n-1].pack != pack || p.queue[n-1].end() != offset {
			p.queue = append(p.queue, &pendingWrite{pack: pack, offset: offset, buffer: stepBuffers.Get().(*[writebackStep]byte)})
		}
		s := p.queue[len(p.queue)-1]
		taken := copy(s.buffer[s.length:writebackStep-s.offset%writebackStep], data)
		s.length, offset, data = s.length+int64(taken), offset+int64(taken), data[taken:]
		s.closed = s.end()%writebackStep == 0
	}
	if len(p.queue) > 1 && !p.draining {
		p.draining = true
		go p.drainInBackground()
	}
}

// drainInBackground leaves a failed write in the queue, for the next sync to report.
func (p *packs) drainInBackground() {
	for again := true; again; {
		err := p.drain(1)
		p.mu.Lock()
		again = err == nil && len(p.queue) > 1
		p.draining = again
		p.mu.Unlock()
	}
}

// drain writes what is queued now, except for the last leave entries.
func (p *packs) drain(leave int) error {
	p.drainMu.Lock()
	defer p.drainMu.Unlock()
	p.mu.Lock()
	steps := slices.Clone(p.queue[:max(0, len(p.queue)-leave)])
	for _, s := range steps {
		s.closed = true
	}
	p.mu.Unlock()
	for _, s := range steps {
		if _, err := s.pack.file.WriteAt(s.buffer[:s.length], s.offset); err != nil {
			return kv.NameFull(err)
		}
		if s.end()%writebackStep == 0 {
			startWriteback(s.pack.file, s.end()-writebackStep, writebackStep)
		}
		p.mu.Lock()
		p.queue = slices.Delete(p.queue, 0, 1)
		p.mu.Unlock()
		stepBuffers.Put(s.buffer)
	}
	return nil
}

// awaitWritten makes sure that an entry has left the queue for its file.
func (p *packs) awaitWritten(at location) error {
	p.mu.Lock()
	queued := slices.ContainsFunc(p.queue, func(s *pendingWrite) bool { return s.pack.id == at.pack && s.offset < at.end() })
	p.mu.Unlock()
	if !queued {
		return nil
	}
	return p.drain(0)
}
