package physical

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"ficus/api"
)

// scrubSetting holds when the last pass began and, during one, the last blob checked.
const scrubSetting = "physical/scrub"

// scrub checks the hashes of about budget bytes of content, going on from where
// it last stopped.
func (r *Replica) scrub(ctx context.Context, budget int64) (wasDue bool, err error) {
	state, err := r.Setting(scrubSetting)
	if err != nil {
		return false, err
	}
	var after api.BlobID
	began := r.now()
	switch {
	case len(state) == 8+1+len(after.Hash):
		began, after.Level = api.Time(binary.BigEndian.Uint64(state)), api.Level(state[8])
		copy(after.Hash[:], state[9:])
	case len(state) == 8 && r.since(api.Time(binary.BigEndian.Uint64(state))) < scrubRest:
		return false, nil
	}
	last, done, err := r.blobs.Scrub(ctx, after, budget)
	if err != nil {
		return true, err
	}
	if state = binary.BigEndian.AppendUint64(nil, uint64(began)); !done {
		state = append(append(state, byte(last.Level)), last.Hash[:]...)
	}
	return true, r.QueueSetting(scrubSetting, state)
}

// findMissingPacks comes before the replica's first report, which must not claim their content.
func (r *Replica) findMissingPacks() error {
	ctx := context.Background()
	if err := r.blobs.FindMissingPacks(ctx); err != nil || len(r.blobs.Damaged()) == 0 {
		return err
	}
	found, err := r.survey(ctx, api.Progress{}, func(api.Progress) {})
	if err == nil && len(found.Problems) > 0 {
		r.options.Log.Error("packs are missing or cut short; peers are asked for their content, and ficus fsck names the files",
			"volume", r.id, "first", found.Problems[0].Path)
	}
	return err
}

// HealFrom replaces whatever is known to be damaged with one source's copies, durably.
func (r *Replica) HealFrom(ctx context.Context, fetch Fetch) error {
	if len(r.blobs.Damaged()) == 0 {
		return nil
	}

	for more := true; more; {
		healed, err := r.healFrom(ctx, fetch)
		if err == nil && healed > 0 {
			_, err = r.survey(ctx, api.Progress{}, func(api.Progress) {})
		}
		if more = healed > 0; err != nil {
			return err
		}
	}
	return nil
}

// tendDamage heals what is known to be damaged, and finds the versions that stay
// so. Peers are told of those, or they would wait for them. Unless it is a matter
// of routine, it acts only on damage that is new.
func (r *Replica) tendDamage(ctx context.Context, routine bool) error {
	if !routine && slices.Equal(r.blobs.Damaged(), r.upkeep.seenDamage) {
		return nil
	}
	healed, err := r.heal(ctx)
	left := r.blobs.Damaged()
	if healed == 0 && slices.Equal(left, r.upkeep.seenDamage) {
		return err
	}
	found, surveyErr := r.survey(ctx, api.Progress{}, func(api.Progress) {})
	if surveyErr != nil {
		return errors.Join(err, surveyErr)
	}
	if r.upkeep.seenDamage = left; len(found.Problems) > 0 {
		r.options.Log.Error("found damage that no peer could heal; ficus fsck names the files", "volume", r.id, "first", found.Problems[0].Path)
	}
	return err
}

// heal replaces damaged blobs with other members' copies, as far as it can.
func (r *Replica) heal(ctx context.Context) (healed int, err error) {
	fetch := r.hooks.Load().Fetch
	if fetch == nil {
		return 0, nil
	}
	return r.healFrom(ctx, fetch)
}

func (r *Replica) healFrom(ctx context.Context, fetch Fetch) (healed int, err error) {
	session := r.blobs.Begin()
	defer session.Close()
	var unstored error
	var lists []api.BlobID
	store := func(id api.BlobID, data []byte) error {
		err := session.PutVerified(id, data)
		if err == nil {
			if healed++; id.Level > 0 {
				lists = append(lists, id)
			}
		} else if !errors.Is(err, api.ErrDamaged) {
			unstored = err
		}
		return err
	}
	for step := range slices.Chunk(r.blobs.Damaged(), 256) {
		ctx, cancel := context.WithTimeout(ctx, 5*time.Minute)
		err := fetch(ctx, step, store)
		cancel()
		if unstored != nil || err != nil && !errors.Is(err, api.ErrAbsent) && !errors.Is(err, api.ErrUnreachable) {
			return healed, cmp.Or(unstored, err)
		}
	}
	if healed > 0 {
		r.options.Log.Warn("healed damaged content from a peer", "volume", r.id, "blobs", healed)
	}
	// Nothing could tell of the faults below a list while that was damaged.
	verifier := r.blobs.Verifier()
	for i := 0; i < len(lists) && err == nil; i++ {
		_, err = verifier.Readable(ctx, lists[i], false)
	}
	return healed, err
}

// meetDamage has the upkeep look at damage now, rather than within the minute.
func (r *Replica) meetDamage() {
	if r.store != nil {
		select {
		case r.store.damageMet <- struct{}{}:
		default:
		}
	}
}
