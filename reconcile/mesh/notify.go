package mesh

import (
	"context"
	"time"

	"ficus/api/transport"
	"ficus/vv"
)

// A short burst of saves is announced at once. Sustained writing is announced a few times a
// second, so that peers' pulls do not slow the writer.
const (
	noticeBurst = 48
	noticeEvery = 300 * time.Millisecond
	// noticeIdle is the pause in writing that renews the whole burst.
	noticeIdle = time.Second
)

// pacer is a token bucket for notices.
type pacer struct {
	debt time.Duration // grows by noticeEvery with each notice, and shrinks with time
	last time.Time
}

// pause counts a notice sent at now, and returns how long the next must wait.
func (p *pacer) pause(now time.Time) time.Duration {
	if quiet := now.Sub(p.last); quiet >= noticeIdle {
		p.debt = 0
	} else {
		p.debt = max(0, p.debt-quiet)
	}
	p.debt, p.last = p.debt+noticeEvery, now
	return max(0, p.debt-noticeBurst*noticeEvery)
}

// newEntries returns the entries of known that base lacks.
func newEntries(known, base vv.Vector) vv.Vector {
	var moved vv.Vector
	for _, stamp := range known {
		if !base.Has(stamp) {
			moved = append(moved, stamp)
		}
	}
	return moved
}

// announceLoop tells the peers of every change, whether it was made or merged here.
func (s *volumeState) announceLoop(ctx context.Context) {
	var pace pacer
	before := s.replica.Knowledge()
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.replica.Changed():
		}
		s.refresh()
		known := s.replica.Knowledge()
		moved := newEntries(known, before)
		before = known
		sessions := s.current()
		s.mu.Lock()
		for _, linked := range sessions {
			linked.content = linked.content || len(moved) == 0
			linked.notifyWake.signal()
		}
		s.mu.Unlock()
		s.scheduleWake.signal()
		if len(moved) > 0 {
			s.announce(moved)
		}
		select {
		case <-ctx.Done():
		case <-time.After(pace.pause(time.Now())):
		}
	}
}

// notifyLoop sends one session's notices, so that a peer that hangs delays only its own.
func (s *volumeState) notifyLoop(linked *session) {
	for {
		select {
		case <-linked.ctx.Done():
			return
		case <-linked.notifyWake:
		}
		known := s.replica.Knowledge()
		s.mu.Lock()
		notice := transport.Notice{Moved: newEntries(known, linked.told), Content: linked.content}
		linked.told, linked.content = linked.told.Join(known), false
		s.mu.Unlock()
		if len(notice.Moved) == 0 && !notice.Content {
			continue
		}
		notice.Knowledge = known.Digest()
		// If a notice fails, the next greeting leads to a pull anyway.
		if err := linked.remote.Notify(linked.ctx, notice); err != nil {
			s.failed(linked, err)
			if !transport.IsRefusal(err) {
				linked.end(err)
			}
		}
	}
}

// handleNotice takes in a notice, from the link or from a datagram.
func (s *volumeState) handleNotice(from *session, notice transport.Notice) {
	unconverged := s.replica.Restless()
	s.mu.Lock()
	defer s.mu.Unlock()
	from.heard, from.told = from.heard.Join(notice.Moved), from.told.Join(notice.Moved)
	if notice.Knowledge != (vv.Digest{}) {
		from.digest = notice.Knowledge
		// Content that arrived together with updates is not flagged, so while content is
		// missing here, any notice is a reason to pull.
		from.mustPull = from.mustPull || unconverged && (notice.Content || s.lacking)
	}
	from.pullWake.signal()
}
