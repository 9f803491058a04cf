package strict

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/logical/strict/internal/table"
	"ficus/logical/strict/internal/table/tablepb"
)

// resendAfter is how long a command may take before it is proposed again.
const resendAfter = 600 * time.Millisecond

var errExpelled = fmt.Errorf("the majority is %w: it went on without this node", api.ErrUnreachable)

// session is one stay of this node in the view. The folder's mu guards it.
type session struct {
	id table.Session
	// sawCurrentTable says that the table was current at some moment since it began.
	sawCurrentTable, entered, over bool
	leased                         time.Time // when its lease began

	serial      table.Serial
	commands    []*command // the first is under way
	delegations []*delegation
	// written counts the changes made here, and committed those of them that are accepted.
	written, committed uint64
	// merges is Layer.merges when commitShown last counted merges as a change.
	merges uint64
}

func newSession() *session { return &session{id: table.Session(rand.Uint64() | 1)} }

// command is one that must apply exactly once.
type command struct {
	*tablepb.Command
	sent             time.Time
	applied, refused bool
}

// receipt identifies a change, and so all before it in its session.
type receipt struct {
	session *session
	number  uint64
}

// The methods of a receipt are called with the folder's mu held.
func (r receipt) accepted() bool { return r.session == nil || r.session.committed >= r.number }
func (r receipt) lost() bool     { return !r.accepted() && r.session.over }

// propose sends a command that does no harm if it is lost or repeated. The caller holds f.mu.
func (f *folder) propose(c *tablepb.Command) {
	c.Session = uint64(f.session.id)
	if data, err := proto.Marshal(c); err == nil && f.quorum != nil {
		f.quorum.Propose(data)
	}
}

// submit queues a command, which is resent until it applies or the session ends. The caller
// holds f.mu.
func (f *folder) submit(body *tablepb.Command) *command {
	t := f.session
	t.serial++
	body.Serial = uint64(t.serial)
	c := &command{Command: body}
	t.commands = append(t.commands, c)
	f.resend()
	return c
}

func (f *folder) resend() {
	if t := f.session; len(t.commands) > 0 && time.Since(t.commands[0].sent) >= resendAfter {
		t.commands[0].sent = time.Now()
		f.propose(t.commands[0].Command)
	}
}

// noteProgress updates this node's session from a new table. The caller holds f.mu.
func (f *folder) noteProgress() {
	t := f.session
	p := f.table.Participant(t.id)
	switch {
	case p == nil && t.entered:
		t.over, f.session, f.lost = true, newSession(), len(f.locks) > 0
		f.viewState.mustInvalidate = true
		if t.written > t.committed || f.lost {
			f.log.Warn("this node was expelled from a strict folder's view; its locks are lost, and changes that it had not replicated may come back as conflicts")
		}
	case p != nil && !t.entered:
		t.entered = true
		f.quorum.Confirm()
	case p != nil && len(t.commands) > 0 && t.commands[0].GetSerial() == uint64(p.Serial):
		t.commands[0].applied, t.commands[0].refused = true, p.Refused
		t.commands = slices.Delete(t.commands, 0, 1)
		f.resend()
	}
}

// outcome waits until a command has applied, or its session has ended.
func (f *folder) outcome(p waitLimit, t *session, c *command) error {
	return f.await(p, func() (bool, error) {
		if !c.applied && t.over {
			return false, errExpelled
		}
		return c.applied, nil
	})
}

// leave commits and exits the view, so that the others need not wait for the lease to end.
func (f *folder) leave() {
	const wait = 2 * time.Second
	p := waitLimit{began: time.Now(), limit: wait}
	f.mu.Lock()
	t, leased := f.session, f.leased()
	all := receipt{t, t.written}
	f.mu.Unlock()
	if !leased || f.commit(p, all) != nil {
		return
	}
	f.mu.Lock()
	f.viewState.leaving = true
	f.propose(&tablepb.Command{Body: &tablepb.Command_Leave{Leave: true}})
	f.mu.Unlock()
	_ = f.await(waitLimit{began: time.Now(), limit: wait / 4}, func() (bool, error) { return t.over, nil }) // the lease ends anyway
}
