package fsck

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"ficus/api"
	"ficus/physical/internal/fetch"
)

// scrubSetting holds when the last pass began and, during one, the last blob checked.
const scrubSetting = "physical/scrub"

// Scrub checks the hashes of about budget bytes of content, going on from where it last
// stopped. It reports whether a pass was due or under way.
func (c *Checker) Scrub(ctx context.Context, budget int64) (wasDue bool, err error) {
	state, err := c.replica.Setting(scrubSetting)
	if err != nil {
		return false, err
	}
	var after api.BlobID
	began := c.replica.Now()
	switch {
	case len(state) == 8+1+len(after.Hash):
		began, after.Level = api.Time(binary.BigEndian.Uint64(state)), api.Level(state[8])
		copy(after.Hash[:], state[9:])
	case len(state) == 8 && c.replica.Since(api.Time(binary.BigEndian.Uint64(state))) < scrubInterval:
		return false, nil
	}
	last, done, err := c.replica.Blobs.Scrub(ctx, after, budget)
	if err != nil {
		return true, err
	}
	if state = binary.BigEndian.AppendUint64(nil, uint64(began)); !done {
		state = append(append(state, byte(last.Level)), last.Hash[:]...)
	}
	return true, c.replica.QueueSetting(scrubSetting, state)
}

// FindMissingPacks marks the content of missing packs as damaged. It must run before the
// replica's first report to its peers, which must not claim that content.
func (c *Checker) FindMissingPacks() error {
	ctx := context.Background()
	if err := c.replica.Blobs.FindMissingPacks(ctx); err != nil || len(c.replica.Blobs.Damaged()) == 0 {
		return err
	}
	found, err := c.checkRecords(ctx, api.Progress{}, func(api.Progress) {})
	if err == nil && len(found.Problems) > 0 {
		c.replica.Options.Log.Error("packs are missing or cut short; peers are asked for their content, and ficus fsck names the files",
			"volume", c.replica.ID, "first", found.Problems[0].Path)
	}
	return err
}

// HealFrom replaces whatever is known to be damaged with one source's copies, durably.
func (c *Checker) HealFrom(ctx context.Context, fetch fetch.Func) error {
	if len(c.replica.Blobs.Damaged()) == 0 {
		return nil
	}

	for more := true; more; {
		healed, err := c.replica.Fetcher.HealFrom(ctx, fetch)
		if err == nil && healed > 0 {
			_, err = c.checkRecords(ctx, api.Progress{}, func(api.Progress) {})
		}
		if more = healed > 0; err != nil {
			return err
		}
	}
	return nil
}

// HealKnownDamage heals the blobs that are known to be damaged, and finds the versions that
// stay damaged. Peers are told of those, or they would wait for them. Unless routine is set,
// it acts only on new damage.
func (c *Checker) HealKnownDamage(ctx context.Context, routine bool) error {
	if !routine && slices.Equal(c.replica.Blobs.Damaged(), c.seenDamage) {
		return nil
	}
	healed, err := c.replica.Fetcher.Heal(ctx)
	left := c.replica.Blobs.Damaged()
	if healed == 0 && slices.Equal(left, c.seenDamage) {
		return err
	}
	found, surveyErr := c.checkRecords(ctx, api.Progress{}, func(api.Progress) {})
	if surveyErr != nil {
		return errors.Join(err, surveyErr)
	}
	if c.seenDamage = left; len(found.Problems) > 0 {
		c.replica.Options.Log.Error("found damage that no peer could heal; ficus fsck names the files", "volume", c.replica.ID, "first", found.Problems[0].Path)
	}
	return err
}

// scrubInterval is the time between the starts of two passes.
const scrubInterval = 7 * 24 * time.Hour
