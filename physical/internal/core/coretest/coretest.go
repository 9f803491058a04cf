// Package coretest makes replicas in memory, for the tests of the packages above core.
package coretest

import (
	"errors"
	"testing"
	"time"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/core"
	"ficus/physical/internal/kv"
)

// Replica is the only member of its volume. Its methods end the test if they fail.
type Replica struct {
	*core.Replica
	// Clock is the time that the replica sees.
	Clock time.Time
	tb    testing.TB
}

// New returns an empty replica.
func New(tb testing.TB) *Replica {
	r, table := &Replica{Clock: time.Unix(1_800_000_000, 0), tb: tb}, kv.NewMemory()
	var err error
	r.Replica, err = core.Open(api.VolumeID{1}, table, blob.NewMemory(table), nil, core.WithDefaults(core.Options{Manual: true, Now: func() time.Time { return r.Clock }}))
	r.Must(err)
	r.Must(errors.Join(r.SetSelf(1), r.PutMember(api.Member{ID: 1, Name: "a"})))
	return r
}

// Must ends the test at an error.
func (r *Replica) Must(err error) {
	r.tb.Helper()
	if err != nil {
		r.tb.Fatal(err)
	}
}

// Add makes a file that holds its own name.
func (r *Replica) Add(at api.Place) (api.Stat, api.Ref) {
	content := r.Fetcher.Content(api.Ref{})
	defer content.Close()
	_, err := content.WriteAt([]byte(at.Name), 0)
	r.Must(err)
	data, err := content.Seal(int64(len(at.Name)))
	r.Must(err)
	stat, err := r.Put(at, api.Spec{Kind: api.KindFile, Mode: 0o644}, data, 0, nil)
	r.Must(err)
	return stat, data
}
