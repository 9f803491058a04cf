package transport

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"ficus/api"
)

func TestFetchSendsADeltaWhereBothSidesHaveTheBases(t *testing.T) {
	const size, changed = 100_000, 4096
	id := func(n byte) api.BlobID { return api.BlobID{Hash: api.Hash{n}} }
	first, second := noise(size), noise(size)
	edited := slices.Concat(first[size/2:], noise(changed), second[changed:size/2])
	theirs := map[api.BlobID][]byte{id(1): first, id(2): second, id(3): edited, id(4): noise(size), id(5): first}
	ours := map[api.BlobID][]byte{id(1): first, id(2): second, id(6): first}
	remote := start(t, &fake{blob: func(id api.BlobID) []byte { return theirs[id] }}).remote(t)
	read := func(id api.BlobID) ([]byte, error) {
		if ours[id] == nil {
			return nil, api.ErrDamaged
		}
		return ours[id], nil
	}
	for _, test := range []struct {
		name        string
		blob        api.BlobID
		bases       []api.BlobID
		least, most int64
	}{
		{"an edit", id(3), []api.BlobID{id(1), id(2)}, changed, 2 * changed},
		{"other bytes", id(4), []api.BlobID{id(1), id(2)}, size, size + changed},
		{"a base that the peer lacks", id(3), []api.BlobID{id(6), id(2)}, size, size + changed},
		{"a base that is damaged here", id(3), []api.BlobID{id(5), id(2)}, size, size + 3*changed},
	} {
		var got []byte
		ctx := api.WithBases(t.Context(), api.Bases{Of: map[api.BlobID][]api.BlobID{test.blob: test.bases}, Read: read})
		before := remote.Link.calling.socket.received.Load()
		err := remote.Fetch(ctx, []api.BlobID{id(9), test.blob}, func(_ api.BlobID, data []byte) error {
			got = append(got, data...)
			return nil
		})
		moved := remote.Link.calling.socket.received.Load() - before
		if err != nil || !bytes.Equal(got, theirs[test.blob]) || moved < test.least || moved > test.most {
			t.Errorf("%s: %d bytes gave %d: %v", test.name, moved, len(got), err)
		}
	}
}

func TestBadBasesAndDeltasAreRefused(t *testing.T) {
	for _, data := range [][]byte{{0}, {1, 0}, {0, 0, 0}, append([]byte{0, api.MaxBases + 1}, make([]byte, 32*(api.MaxBases+1))...)} {
		if _, err := decodeBases(blobIDs(2), data); !errors.Is(err, api.ErrInvalid) {
			t.Errorf("the bases %v gave %v", data, err)
		}
	}
	base := noise(1000)
	d := deltaEncoder{bases: api.Bases{Of: map[api.BlobID][]api.BlobID{{}: {{}}}, Read: func(api.BlobID) ([]byte, error) { return base, nil }}}
	huge := d.diff(api.BlobID{}, make([]byte, 100*api.MaxBlob))
	for _, delta := range [][]byte{huge, huge[:20], noise(100)} {
		if _, err := applyDelta(base, delta); !errors.Is(err, api.ErrInvalid) {
			t.Errorf("a bad delta of %d bytes gave %v", len(delta), err)
		}
	}
}
