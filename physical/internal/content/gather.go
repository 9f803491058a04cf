package content

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"

	"ficus/api"
	"ficus/physical/internal/blob"
)

const (
	// maxQueued is about how many blobs may wait to be asked for, at each level.
	maxQueued = 2 * api.MaxFetch
	// maxLacking is how many blobs that the peer lacks are remembered.
	maxLacking = 1 << 18
)

// Fetch asks a peer for blobs, as api.Peer.Fetch does.
type Fetch func(ctx context.Context, ids []api.BlobID, receive func(api.BlobID, []byte) error) error

// want is a blob that is not stored yet.
type want struct {
	ref     api.Ref
	parents []*want
	asked   bool   // in the running call, and not yet received
	list    []byte // held back until its subtree is stored
	waiting int    // children that are not complete
	failed  bool   // the peer lacks it, or some of its subtree
}

type gathering struct {
	blobs    Blobs
	progress func(bytes int64)
	wants    map[api.BlobID]*want
	lacking  map[api.BlobID]bool
	queues   [api.MaxLevel + 1][]*want
	queued   int
}

// Gather fetches whatever of these trees is not stored, small trees first. A list is stored
// only after its whole subtree, so an interrupted run resumes where it stopped. Blobs that the
// peer lacks are no error: the caller checks Has for each root. progress, if not nil, is given
// the length of each blob received.
func Gather(ctx context.Context, blobs Blobs, roots []api.Ref, fetch Fetch, progress func(bytes int64)) error {
	order := make([]int, len(roots))
	for i := range order {
		order[i] = i
	}
	// Single chunks keep their order, which is about that in the sender's packs.
	rank := func(i int) int64 { return min(int64(roots[i].Level), 1) * roots[i].Size }
	slices.SortFunc(order, func(a, b int) int { return cmp.Or(cmp.Compare(rank(a), rank(b)), a-b) })
	g := &gathering{blobs: blobs, progress: progress, wants: map[api.BlobID]*want{}, lacking: map[api.BlobID]bool{}}
	for {
		for ; len(order) > 0 && g.queued < api.MaxFetch; order = order[1:] {
			if err := g.need(roots[order[0]], nil); err != nil {
				return err
			}
		}
		if g.queued == 0 {
			return nil
		}
		if err := g.ask(ctx, fetch, g.nextBatch()); err != nil {
			return err
		}
	}
}

// need queues a blob unless it is stored or under way, and makes parent wait for it.
func (g *gathering) need(ref api.Ref, parent *want) error {
	if ref.IsHole() {
		return nil
	}
	if ref.Level > api.MaxLevel {
		return fmt.Errorf("%w: content at level %d", api.ErrInvalid, ref.Level)
	}
	if g.lacking[ref.BlobID] {
		if parent != nil {
			parent.failed = true
		}
		return nil
	}
	w := g.wants[ref.BlobID]
	if w == nil {
		if stored, err := g.blobs.Has(ref.BlobID); stored || err != nil {
			return err
		}
		w = &want{ref: ref}
		g.wants[ref.BlobID] = w
		g.queues[ref.Level] = append(g.queues[ref.Level], w)
		g.queued++
	}
	if parent != nil {
		w.parents = append(w.parents, parent)
		parent.waiting++
	}
	return checkSize(ref, w.ref.Size)
}

// nextBatch takes the lowest levels first, which finishes lists and frees their
// memory, and only as many lists as have children that fit the queues.
func (g *gathering) nextBatch() []*want {
	var batch []*want
	var children int64
	for level, queue := range g.queues {
		for ; len(queue) > 0 && len(batch) < api.MaxFetch && children < maxQueued; queue = queue[1:] {
			if level > 0 {
				children += min(fanOut, 2+queue[0].ref.Size/minChunk)
			}
			batch, queue[0] = append(batch, queue[0]), nil
		}
		g.queues[level] = queue
	}
	g.queued -= len(batch)
	return batch
}

func (g *gathering) ask(ctx context.Context, fetch Fetch, batch []*want) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	ids := make([]api.BlobID, len(batch))
	for i, w := range batch {
		ids[i], w.asked = w.ref.BlobID, true
	}
	var failure error
	err := fetch(ctx, ids, func(id api.BlobID, data []byte) error {
		if failure == nil {
			failure = g.receive(id, data)
		}
		return failure
	})
	if err := cmp.Or(failure, err); err != nil {
		return err
	}
	for _, w := range batch {
		if w.asked {
			w.failed = true
			if err := g.complete(w, nil); err != nil {
				return err
			}
		}
	}
	return nil
}

func (g *gathering) receive(id api.BlobID, data []byte) error {
	w := g.wants[id]
	if w == nil || !w.asked {
		return fmt.Errorf("%w: the peer sent blob %x, which was not asked for", api.ErrInvalid, id.Hash)
	}
	w.asked = false
	if g.progress != nil {
		g.progress(int64(len(data)))
	}
	if id.Level == 0 {
		if err := checkSize(w.ref, int64(len(data))); err != nil {
			return err
		}
		return g.complete(w, data)
	}
	if err := blob.Check(id, data); err != nil {
		return err
	}
	children, err := decodeList(w.ref, data)
	for i := 0; err == nil && i < len(children); i++ {
		err = g.need(children[i].Ref, w)
	}
	if err != nil {
		return err
	}
	if w.waiting == 0 {
		return g.complete(w, data)
	}
	w.list = bytes.Clone(data)
	return nil
}

// complete stores a blob or gives it up, and then each list that waited only for it.
func (g *gathering) complete(w *want, data []byte) error {
	delete(g.wants, w.ref.BlobID)
	if w.failed {
		if len(g.lacking) == maxLacking {
			clear(g.lacking)
		}
		g.lacking[w.ref.BlobID] = true
	} else if err := g.blobs.PutVerified(w.ref.BlobID, data); err != nil {
		return err
	}
	for _, parent := range w.parents {
		parent.failed = parent.failed || w.failed
		if parent.waiting--; parent.waiting == 0 {
			if err := g.complete(parent, parent.list); err != nil {
				return err
			}
		}
	}
	return nil
}
