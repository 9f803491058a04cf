package physical

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"ficus/api"
)

// scrubSetting holds when the last pass began and, during one, the last blob checked.
const scrubSetting = "physical/scrub"

// Scrub checks the hashes of about budget bytes of content, going on from where
// it last stopped, and heals from other members whatever is known to be damaged.
func (r *Replica) Scrub(ctx context.Context, budget int64) error {
	state, err := r.Setting(scrubSetting)
	if err != nil {
		return err
	}
	var after api.BlobID
	began := r.now()
	switch {
	case len(state) == 8+1+len(after.Hash):
		began, after.Level = api.Time(binary.BigEndian.Uint64(state)), api.Level(state[8])
		copy(after.Hash[:], state[9:])
	case len(state) == 8 && r.since(api.Time(binary.BigEndian.Uint64(state))) < scrubRest:
		return r.heal(ctx)
	}
	last, done, err := r.blobs.Scrub(ctx, after, budget)
	if err != nil {
		return err
	}
	if state = binary.BigEndian.AppendUint64(nil, uint64(began)); !done {
		state = append(append(state, byte(last.Level)), last.Hash[:]...)
	}
	return errors.Join(r.QueueSetting(scrubSetting, state), r.heal(ctx))
}

// heal replaces damaged blobs with other members' copies, as far as it can.
func (r *Replica) heal(ctx context.Context) error {
	fetch, damaged := r.hooks.Load().Fetch, r.blobs.Damaged()
	if fetch == nil || len(damaged) == 0 {
		return nil
	}
	session := r.blobs.Begin()
	defer session.Close()
	for step := range slices.Chunk(damaged, 256) {
		ctx, cancel := context.WithTimeout(ctx, 5*time.Minute)
		err := fetch(ctx, step, session.PutVerified)
		cancel()
		if err != nil && !errors.Is(err, api.ErrAbsent) && !errors.Is(err, api.ErrUnreachable) {
			return err
		}
	}
	left := len(r.blobs.Damaged())
	r.options.Log.Warn("found damaged content; ficus fsck names the files", "volume", r.id, "healed", len(damaged)-left, "left", left)
	return nil
}
