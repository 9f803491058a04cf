package content

import (
	"context"
	"errors"
	"testing"

	"ficus/api"
)

var errCut = errors.New("the link was cut")

// peer serves blobs, and fails the test if asked twice for one in a run.
type peer struct {
	t            *testing.T
	blobs        Blobs
	lacks        api.BlobID
	cutAfter     int
	sent, rounds int
	asked        map[api.BlobID]bool
}

func (p *peer) fetch(_ context.Context, ids []api.BlobID, receive func(api.BlobID, []byte) error) error {
	if p.rounds++; len(ids) > api.MaxFetch {
		p.t.Fatalf("asked for %d blobs", len(ids))
	}
	buf := make([]byte, api.MaxBlob)
	for _, id := range ids {
		if p.asked[id] {
			p.t.Fatalf("asked twice for %x", id.Hash)
		}
		if p.asked[id] = true; id == p.lacks {
			continue
		}
		if id.Level == 0 && p.cutAfter > 0 && p.sent == p.cutAfter {
			return errCut
		}
		data, err := p.blobs.Get(id, buf)
		check(p.t, err)
		if err := receive(id, data); err != nil {
			return err
		}
		if id.Level == 0 {
			p.sent++
		}
	}
	return nil
}

func (p *peer) gather(into Blobs, roots ...api.Ref) error {
	p.asked, p.sent, p.rounds = map[api.BlobID]bool{}, 0, 0
	return Gather(p.t.Context(), into, roots, p.fetch, nil)
}

func has(t *testing.T, blobs Blobs, ref api.Ref) bool {
	found, err := blobs.Has(ref.BlobID)
	check(t, err)
	return found
}

// missingChunks also checks that a list is stored exactly when its children are.
func missingChunks(t *testing.T, from, into Blobs, root api.Ref) (missing []api.Ref) {
	check(t, Walk(from, root, func(ref api.Ref) error {
		if ref.Level == 0 {
			if !has(t, into, ref) {
				missing = append(missing, ref)
			}
			return nil
		}
		children, err := readList(from, ref)
		whole := true
		for _, child := range children {
			whole = whole && (child.IsHole() || has(t, into, child.Ref))
		}
		if has(t, into, ref) != whole {
			t.Fatalf("a list of level %d: children stored %v, itself %v", ref.Level, whole, !whole)
		}
		return err
	}))
	return missing
}

func TestGatherTakesFewRounds(t *testing.T) {
	p, into := &peer{t: t, blobs: newBlobs()}, newBlobs()
	big, shared := sparse(t, p.blobs, api.MaxFetch+500), sparse(t, p.blobs, 500)
	check(t, p.gather(into, big, shared, big, api.Ref{Size: 1 << 20}))
	if !has(t, into, big) || !has(t, into, shared) || p.rounds > int(big.Level)+2 {
		t.Fatalf("%d rounds for a tree of level %d", p.rounds, big.Level)
	}
	if check(t, p.gather(into, big)); p.rounds > 0 {
		t.Fatal("asked for what is stored")
	}
}

func TestCutGatherResumes(t *testing.T) {
	p, into := &peer{t: t, blobs: newBlobs(), cutAfter: 300}, newBlobs()
	big, small := sparse(t, p.blobs, 1000), store(t, p.blobs, []byte("small"))
	for _, left := range []int{701, 401, 101} {
		wantError(t, p.gather(into, big, small), errCut)
		if got := len(missingChunks(t, p.blobs, into, big)); got != left || !has(t, into, small) {
			t.Fatalf("%d chunks are missing, want %d", got, left)
		}
	}
	if check(t, p.gather(into, big, small)); !has(t, into, big) {
		t.Fatal("not complete")
	}
}

func TestGatherKeepsWhatThePeerHas(t *testing.T) {
	p, into := &peer{t: t, blobs: newBlobs()}, newBlobs()
	root, sharing := sparse(t, p.blobs, 1000), sparse(t, p.blobs, 3)
	p.lacks = store(t, p.blobs, []byte("1")).BlobID
	check(t, p.gather(into, root, sharing))
	if missing := missingChunks(t, p.blobs, into, root); len(missing) != 1 || has(t, into, sharing) {
		t.Fatalf("missing: %v", missing)
	}
}

func TestGatherRefusesALyingPeer(t *testing.T) {
	from := newBlobs()
	other := store(t, from, []byte("other"))
	for _, root := range []api.Ref{store(t, from, []byte("chunk")), sparse(t, from, 3)} {
		data, err := from.Get(root.BlobID, nil)
		check(t, err)
		for _, lie := range []struct {
			want, sent api.Ref
			data       []byte
			kind       error
		}{
			{root, other, []byte("other"), api.ErrInvalid},
			{root, root, append([]byte{^data[0]}, data[1:]...), api.ErrDamaged},
			{api.Ref{BlobID: root.BlobID, Size: root.Size + 1}, root, data, api.ErrDamaged},
		} {
			into := newBlobs()
			fetch := func(_ context.Context, _ []api.BlobID, receive func(api.BlobID, []byte) error) error {
				return receive(lie.sent.BlobID, lie.data)
			}
			wantError(t, Gather(t.Context(), into, []api.Ref{lie.want}, fetch, nil), lie.kind)
			if has(t, into, lie.sent) {
				t.Fatal("the lie was stored")
			}
		}
	}
}
