package fetch

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/content"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/settings"
)

const (
	// oversizeSetting saves the largest entries across a restart, after which there may be no
	// peer to measure against.
	oversizeSetting = "physical/oversize"
	savedOversize   = 1024
	// transferHeadroom is what large files leave free, for small changes and the user's own writes.
	transferHeadroom = 2 << 20
)

// oversize lists the content that must be stored but does not fit the disk. Other files are
// not deferred for it.
type oversize struct {
	mu sync.Mutex
	// lacking gives the bytes that each tree needed when it was measured.
	lacking map[api.BlobID]int64
}

type oversizeEntry struct {
	ID      api.BlobID
	Lacking int64
}

func (o *oversize) load(from *settings.Local) error {
	value, err := from.Setting(oversizeSetting)
	entries := make([]oversizeEntry, len(value)/binary.Size(oversizeEntry{}))
	if err == nil {
		_, err = binary.Decode(value, binary.BigEndian, entries)
	}
	o.lacking = map[api.BlobID]int64{}
	for _, e := range entries {
		o.lacking[e.ID] = e.Lacking
	}
	return err
}

func (o *oversize) get(id api.BlobID) (lacking int64, listed bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	lacking, listed = o.lacking[id]
	return lacking, listed
}

func (o *oversize) has(version *api.Content) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.lacking) > 0 && slices.ContainsFunc(version.Refs(), func(ref api.Ref) bool { _, listed := o.lacking[ref.BlobID]; return listed })
}

// update lists the trees of asked that are in unfit, and unlists the others.
func (o *oversize) update(to *settings.Local, asked []api.Ref, unfit map[api.BlobID]int64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	changed := false
	for i := 0; i < len(asked) && len(o.lacking)+len(unfit) > 0; i++ {
		id := asked[i].BlobID
		_, was := o.lacking[id]
		lacking, is := unfit[id]
		if changed = changed || was != is; is {
			o.lacking[id] = lacking
		} else {
			delete(o.lacking, id)
		}
	}
	if changed {
		o.save(to)
	}
}

// prune forgets the trees that are no longer missing. It waits until the list is long, since a
// pull measures a tree before its merge makes it missing.
func (o *oversize) prune(to *settings.Local, missing []api.Content) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.lacking) <= 3*len(missing)+savedOversize/2 {
		return
	}
	wanted, before := map[api.BlobID]bool{}, len(o.lacking)
	for i := range missing {
		for _, root := range Roots(&missing[i]) {
			wanted[root] = true
		}
	}
	if maps.DeleteFunc(o.lacking, func(id api.BlobID, _ int64) bool { return !wanted[id] }); len(o.lacking) < before {
		o.save(to)
	}
}

func (o *oversize) save(to *settings.Local) {
	var entries []oversizeEntry
	for id, lacking := range o.lacking {
		entries = append(entries, oversizeEntry{id, lacking})
	}
	slices.SortFunc(entries, func(a, b oversizeEntry) int {
		return cmp.Or(cmp.Compare(b.Lacking, a.Lacking), slices.Compare(a.ID.Hash[:], b.ID.Hash[:]))
	})
	value, _ := binary.Append(nil, binary.BigEndian, entries[:min(len(entries), savedOversize)]) // they have a fixed size
	_ = to.QueueSetting(oversizeSetting, value)                                                  // the next pull measures again
}

// transfer fetches content from other members. All content that is fetched to be stored goes
// through it.
type transfer struct {
	fetcher *Fetcher
	session *blob.Session
	fetch   Func
}

// gather fetches the trees that fit the disk, small ones first. It skips any that could not be
// finished, and in that case returns api.ErrNoSpace once all the others have come.
func (t transfer) gather(ctx context.Context, roots []api.Ref, progress func(bytes int64)) error {
	fetcher := t.fetcher
	fitting, unfit, err := t.splitByFit(ctx, roots)
	if err != nil {
		return err
	}
	fetcher.oversize.update(fetcher.settings, roots, unfit)
	err = fetcher.guard.Retry(func() error { return content.Gather(ctx, t.session, fitting, t.fetch, progress) })
	if errors.Is(err, api.ErrNoSpace) {
		for _, root := range fitting {
			if !fetcher.Stores(root) {
				unfit[root.BlobID] = 0 // to be measured next time
			}
		}
		fetcher.oversize.update(fetcher.settings, roots, unfit)
	} else if err == nil && len(unfit) > 0 {
		err = fmt.Errorf("%w, so not all of the content fits", api.ErrNoSpace)
	}
	return err
}

func (t transfer) splitByFit(ctx context.Context, roots []api.Ref) (fitting []api.Ref, unfit map[api.BlobID]int64, err error) {
	fetcher, unfit := t.fetcher, map[api.BlobID]int64{}
	var total int64
	for _, root := range roots {
		total += withOverhead(min(root.Size, 1<<40))
	}
	if spare := fetcher.guard.Spare; (spare == nil || spare() >= total) && fetcher.guard.Table.Room(total+transferHeadroom, kv.Growth) == nil {
		return roots, unfit, nil
	}
	_, free, err := fetcher.guard.Space()
	if err != nil {
		return nil, nil, err
	}
	bySize := slices.SortedStableFunc(slices.Values(roots), func(a, b api.Ref) int { return cmp.Compare(a.Size, b.Size) })
	var promised int64
	for _, root := range slices.Compact(bySize) {
		room := free
		if root.Level > 0 && fetcher.guard.Reclaimer != nil {
			room -= transferHeadroom
		}
		// A file's size overstates it if it has holes, or is an edit of one that is here.
		lacking, measured := fetcher.oversize.get(root.BlobID)
		if fetcher.Stores(root) {
			lacking = 0
		} else if !measured || withOverhead(lacking) <= room {
			if lacking, err = content.Lacking(ctx, t.session, root, t.fetch); err != nil {
				return nil, nil, err
			}
		}
		// The free space is an estimate. Reserve may drop history, so ask it only for a tree that
		// should fit.
		if needed := withOverhead(lacking); lacking > 0 && (needed > room || fetcher.guard.Reserve(promised+needed, kv.Growth) != nil) {
			unfit[root.BlobID] = lacking
		} else {
			fitting, free, promised = append(fitting, root), free-needed, promised+needed
		}
	}
	return fitting, unfit, nil
}

// withOverhead adds what a pack and the index take beyond the bytes themselves.
func withOverhead(bytes int64) int64 { return bytes + bytes/256 }

// IsOversize reports whether a version is known not to fit the disk.
func (f *Fetcher) IsOversize(version *api.Content) bool { return f.oversize.has(version) }

// PruneOversize forgets the content that is no longer among the missing.
func (f *Fetcher) PruneOversize(missing []api.Content) { f.oversize.prune(f.settings, missing) }

// Gather stores the trees that fit the disk. See transfer.gather.
func (f *Fetcher) Gather(ctx context.Context, session *blob.Session, roots []api.Ref, from Func, progress func(bytes int64)) error {
	return transfer{f, session, from}.gather(ctx, roots, progress)
}
