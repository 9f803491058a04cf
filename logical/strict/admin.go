package strict

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"ficus/api"
	"ficus/logical/strict/internal/table"
)

// establishTime is how long a folder's voters get to join its group.
const establishTime = 20 * time.Second

// ConfigOf returns the configuration of the strict folder that an object lies in, or is.
func (l *Layer) ConfigOf(id api.ObjectID) (c Config, found bool, err error) {
	s, err := l.locate(id)
	if s.folder == nil {
		return c, false, err
	}
	return *s.folder.config.Load(), true, nil
}

// Declare makes a folder strict, or changes its voters or its read mode. Establish must
// follow, once the voters have the record.
func (l *Layer) Declare(c Config) error {
	folders := l.folders()
	if len(c.Voters) == 0 || len(c.Voters) > maxVoters {
		return fmt.Errorf("%w number of voters; give 1 to %d", api.ErrInvalid, maxVoters)
	}
	c.group, c.founders = groupID(rand.Uint64()), c.Voters
	if f := folders[c.Folder]; f != nil {
		// Commit everything first, so that new voters get it from a majority of the old.
		if err := f.adoptUncommitted(defaultWait()); err != nil {
			return err
		}
		c.group, c.founders = f.group, f.config.Load().founders
	} else if len(folders) >= maxFolders {
		return fmt.Errorf("%w: a volume has at most %d strict folders", api.ErrTooBig, maxFolders)
	}
	value, err := c.encode()
	if err != nil {
		return err
	}
	return l.replica.SetLedger(map[string]string{c.key(): value})
}

// Establish returns once a folder has the voters of its Config, and they are in the view.
func (l *Layer) Establish(ctx context.Context, id api.ObjectID) error {
	f := l.folders()[id]
	if f == nil || f.quorum == nil {
		return errCutOff
	}
	for began := time.Now(); ; time.Sleep(pollEvery / 2) {
		status, wanted := f.status(), slices.Sorted(slices.Values(f.config.Load().Voters))
		absent := slices.ContainsFunc(wanted, func(id api.MemberID) bool { return !slices.Contains(status.View, id) })
		if status.InView && !absent && slices.Equal(slices.Sorted(slices.Values(status.Voters)), wanted) {
			break
		} else if ctx.Err() != nil || time.Since(began) > establishTime {
			return errCutOff
		}
	}
	p := defaultWait()
	if err := f.adoptUncommitted(p); err != nil {
		return err
	}
	return f.replicate(p, f.snapshot().Accepted)
}

// Revoke makes a folder optimistic again. Unless forced, it first fetches the latest updates.
func (l *Layer) Revoke(id api.ObjectID, force bool) error {
	f := l.folders()[id]
	if f == nil {
		return api.ErrNotFound
	}
	if !force {
		if err := f.adoptUncommitted(defaultWait()); err != nil {
			return err
		}
	}
	return l.replica.SetLedger(map[string]string{f.config.Load().key(): ""})
}

// Exclusively runs work that bypasses the layer to change things at or below an object. In a
// strict folder this node is primary for the whole folder meanwhile, and the call returns when
// a majority has the result.
func (l *Layer) Exclusively(id api.ObjectID, work func() error) error {
	s, err := l.locate(id)
	if err != nil {
		return err
	} else if s.folder == nil {
		return work()
	}
	done, err := s.folder.write(s.folder.everything, work)
	if done.session == nil {
		return err
	}
	return cmp.Or(err, s.folder.commit(defaultWait(), done))
}

// Status is what this node knows of a strict folder.
type Status struct {
	Charter Config
	// Voters are raft's current voters, which follow the Config. View lists the members that
	// have a session.
	Voters, View []api.MemberID
	Leader       api.MemberID
	// InView says that this node has a lease. LocksLost says that it may still not write,
	// because programs here hold locks that the group has revoked.
	InView, LocksLost bool
	Primaries         []Primary
	Locks             []Holder
	// Calls counts the messages that this node has sent, and Commands the entries of the log.
	Calls    int64
	Commands uint64
}

// Holder is a member that holds a lock or a delegation on an object.
type Holder struct {
	Member api.MemberID
	Object api.ObjectID
}

// Primary is a member that controls an object and, if it is deep, all below.
type Primary struct {
	Holder
	Deep bool
}

func (f *folder) status() Status {
	s := Status{Charter: *f.config.Load(), Calls: f.calls.Load()}
	if f.quorum != nil {
		s.Voters, s.Leader = f.quorum.Status().Voters, f.quorum.Status().Leader
	}
	f.mu.Lock()
	t := f.table
	s.InView, s.LocksLost, s.Commands = f.leased(), f.lost, uint64(t.Index)
	f.mu.Unlock()
	for _, p := range t.View {
		s.View = append(s.View, p.Member)
	}
	for i := range t.Delegations {
		for _, claim := range t.Delegations[i].Claims {
			if h := &t.Delegations[i]; h.Primary() {
				s.Primaries = append(s.Primaries, Primary{Holder{t.Participant(h.Session).Member, claim.Path[len(claim.Path)-1]}, claim.Deep})
			}
		}
	}
	for _, lock := range t.Locks {
		s.Locks = append(s.Locks, Holder{t.Participant(table.Session(lock.Site)).Member, lock.Object})
	}
	return s
}

// Statuses describes every strict folder.
func (l *Layer) Statuses() (all []Status) {
	for _, f := range l.folders() {
		all = append(all, f.status())
	}
	return all
}
