package content

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"testing"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/kv"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err, kind error) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Fatalf("got %v, want %v", err, kind)
	}
}

// counted is a real store that counts its use, and can be made full.
type counted struct {
	Blobs
	calls int
	full  bool
}

func newBlobs() *counted { return &counted{Blobs: blob.NewMemory(kv.NewMemory()).Begin()} }

func (c *counted) Get(id api.BlobID, buf []byte) ([]byte, error) {
	c.calls++
	return c.Blobs.Get(id, buf)
}

func (c *counted) Put(level api.Level, data []byte) (api.BlobID, error) {
	if c.calls++; c.full && level > 0 {
		return api.BlobID{}, api.ErrNoSpace
	}
	return c.Blobs.Put(level, data)
}

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func write(t testing.TB, d *Draft, data []byte, offset int64) {
	t.Helper()
	_, err := d.WriteAt(data, offset)
	check(t, err)
}

func seal(t testing.TB, d *Draft) api.Ref {
	t.Helper()
	ref, err := d.Seal()
	check(t, err)
	return ref
}

func store(t testing.TB, blobs Blobs, data []byte) api.Ref {
	t.Helper()
	d := NewDraft(blobs, api.Ref{})
	defer d.Close()
	write(t, d, data, 0)
	return seal(t, d)
}

// sparse stores many short extents, which make a tall tree of few bytes.
func sparse(t testing.TB, blobs Blobs, extents int) api.Ref {
	d := NewDraft(blobs, api.Ref{})
	defer d.Close()
	for i := range extents {
		write(t, d, fmt.Append(nil, i), int64(i)*10_000)
	}
	return seal(t, d)
}

func wantBytes(t *testing.T, d *Draft, want []byte, offset, length int) {
	t.Helper()
	got := bytes.Repeat([]byte{0xEE}, length)
	n, err := d.ReadAt(got, int64(offset))
	if n < length {
		wantError(t, err, io.EOF)
	} else {
		check(t, err)
	}
	if d.Size() != int64(len(want)) || !bytes.Equal(got[:n], want[min(offset, len(want)):min(offset+length, len(want))]) {
		t.Fatalf("wrong bytes in %d+%d of a file of %d, which should have %d", offset, length, d.Size(), len(want))
	}
}

// naiveRef builds a tree from the rules alone, a whole level at a time.
func naiveRef(t *testing.T, data []byte) blob.Entry {
	blobs, hole := newBlobs(), make([]byte, minHole)
	put := func(level api.Level, data []byte, e blob.Entry) blob.Entry {
		id, err := blobs.Put(level, data)
		check(t, err)
		e.BlobID = id
		return e
	}
	var row []blob.Entry
	for len(data) > 0 {
		solid, _, _ := bytes.Cut(data, hole)
		data = data[len(solid):]
		for len(solid) > 0 {
			n := int64(cutChunk(solid))
			row, solid = append(row, put(0, solid[:n], blob.Entry{Ref: api.Ref{Size: n}, Stored: n})), solid[n:]
		}
		if rest := bytes.TrimLeft(data, "\x00"); len(rest) < len(data) {
			row, data = append(row, blob.Entry{Ref: api.Ref{Size: int64(len(data) - len(rest))}}), rest
		}
	}
	for level := api.Level(1); len(row) > 1; level++ {
		var above []blob.Entry
		for start, end := 0, 1; end <= len(row); end++ {
			if list := row[start:end]; end == len(row) || endsList(list) {
				above, start = append(above, put(level, blob.EncodeList(list), blob.Total(list))), end
			}
		}
		row = above
	}
	return append(row, blob.Entry{})[0]
}

// editor makes the same random changes to a draft and to a slice.
type editor struct {
	*rand.Rand
	draft *Draft
	model []byte
}

func (e *editor) length() int {
	return []int{e.IntN(10), minHole - 2 + e.IntN(5), e.IntN(3 * minHole), e.IntN(200_000)}[e.IntN(4)]
}

// offset favours the edges of extents, where reuse is decided.
func (e *editor) offset(t *testing.T) int {
	pos := e.IntN(len(e.model) + 1)
	if e.IntN(6) == 0 {
		return max(0, len(e.model)+e.length()-e.length())
	}
	if int64(pos) >= e.draft.base.root.Size || e.IntN(3) == 0 {
		return pos
	}
	level := api.Level(e.IntN(2))
	n, err := e.draft.base.find(int64(pos), func(n node) bool { return n.Level <= level })
	check(t, err)
	return max(0, int(n.end())+[]int{0, minHole, -minHole}[e.IntN(3)]+e.IntN(3)-1)
}

func (e *editor) resize(size int) {
	e.model = append(e.model, make([]byte, max(0, size-len(e.model)))...)[:size]
}

func (e *editor) step(t *testing.T) {
	offset, length := e.offset(t), e.length()
	switch kind := e.IntN(12); kind {
	case 0:
		offset = max(offset, len(e.model)-length)
		check(t, e.draft.Truncate(int64(offset)))
		e.resize(offset)
	case 1, 2:
		check(t, e.draft.Zero(int64(offset), int64(length)))
		clear(e.model[min(offset, len(e.model)):min(offset+length, len(e.model))])
	default:
		data := noise(byte(e.Int()), length+1)
		if kind < 6 {
			clear(data)
		}
		write(t, e.draft, data, int64(offset))
		e.resize(max(len(e.model), offset+len(data)))
		copy(e.model[offset:], data)
	}
	wantBytes(t, e.draft, e.model, max(0, offset-e.length()), e.length())
}

func wantHoles(t *testing.T, d *Draft, model []byte, offset int) {
	t.Helper()
	data, err := d.Next(int64(offset), api.RegionData)
	if err != nil {
		wantError(t, err, api.ErrNoData)
		data = int64(len(model))
	}
	hole, err := d.Next(int64(offset), api.RegionHole)
	check(t, err)
	solid, _, _ := bytes.Cut(model[offset:], make([]byte, minHole))
	if data > int64(offset) {
		solid = nil
	}
	if hole != int64(offset+len(solid)) || len(bytes.Trim(model[offset:data], "\x00")) > 0 {
		t.Fatalf("from %d: data at %d, a hole at %d", offset, data, hole)
	}
}

func TestDraftMatchesSliceAndIsCanonical(t *testing.T) {
	for seed := range uint64(12) {
		blobs := newBlobs()
		e := &editor{Rand: rand.New(rand.NewPCG(seed, 0)), model: noise(byte(seed), int(seed%3)*400_000)}
		if seed%3 == 2 {
			for pos := 0; pos+minHole < len(e.model); pos += minHole + e.IntN(50) {
				clear(e.model[pos : pos+minHole-e.IntN(2)])
			}
		}
		previous, before := store(t, blobs, e.model), bytes.Clone(e.model)
		e.draft = NewDraft(blobs, previous)
		for range 25 {
			for range 1 + e.IntN(4) {
				e.step(t)
			}
			ref, want := seal(t, e.draft), naiveRef(t, e.model)
			if ref != want.Ref || e.draft.Stored() != want.Stored || e.draft.Dirty() {
				t.Fatalf("seed %d: sealed %v with %d stored, want %v", seed, ref, e.draft.Stored(), want)
			}
			wantBytes(t, NewDraft(blobs, ref), e.model, 0, len(e.model)+1)
			if len(e.model) > 0 {
				wantHoles(t, e.draft, e.model, e.IntN(len(e.model)))
			}
			if is, err := HasPrefix(blobs, ref, previous); err != nil || is != bytes.HasPrefix(e.model, before) {
				t.Fatalf("seed %d: HasPrefix = %v, %v", seed, is, err)
			}
			previous, before = ref, bytes.Clone(e.model)
		}
		e.draft.Close()
	}
}

func TestWriteOrderAndSpillsLeaveNoTrace(t *testing.T) {
	const piece = 300_001
	data := noise(1, 32*piece)
	want := naiveRef(t, data).Ref
	d := NewDraft(newBlobs(), api.Ref{})
	for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(32) {
		write(t, d, data[i*piece:][:piece], int64(i*piece))
	}
	if cap(d.arena.data) > spillBytes || seal(t, d) != want || store(t, newBlobs(), data) != want {
		t.Fatal("equal bytes gave different trees, or did not spill")
	}
}

// A change to this root is a change of format, which splits equal files apart.
func TestFormatIsStable(t *testing.T) {
	data := noise(0, 5<<20)
	clear(data[100_000:200_000])
	if got := fmt.Sprintf("%x", store(t, newBlobs(), data).Hash); got != "827b4b7387cece06e3d3e376995a9599f2b962efc5db2d8e82c1a085dcf085db" {
		t.Fatalf("the root is %s", got)
	}
}

func TestCostFollowsTheChange(t *testing.T) {
	blobs := newBlobs()
	base := sparse(t, blobs, 20_000)
	for _, offset := range []int64{0, base.Size / 2, base.Size, api.MaxFileSize - 4096} {
		blobs.calls = 0
		d := NewDraft(blobs, base)
		write(t, d, noise(1, 4096), offset)
		is, err := HasPrefix(blobs, seal(t, d), base)
		if err != nil || is != (offset >= base.Size) || blobs.calls > 50 {
			t.Fatalf("at %d: %d calls, HasPrefix = %v, %v", offset, blobs.calls, is, err)
		}
	}
}

func TestEditsOfATallTreeAreCanonical(t *testing.T) {
	blobs := newBlobs()
	base := sparse(t, blobs, 8000)
	d := NewDraft(blobs, base)
	for _, i := range rand.New(rand.NewPCG(5, 5)).Perm(8000)[:100] {
		check(t, d.Zero(int64(i)*10_000, 10))
		seal(t, d)
		if write(t, d, fmt.Append(nil, i), int64(i)*10_000); seal(t, d) != base {
			t.Fatalf("undoing an edit of extent %d gave another tree", i)
		}
	}
	want := sparse(t, blobs, 3000)
	if check(t, d.Truncate(want.Size)); seal(t, d) != want || base.Level < 3 {
		t.Fatalf("truncating a tree of level %d gave another tree", base.Level)
	}
}

func TestHugeSparseFile(t *testing.T) {
	blobs := newBlobs()
	d := NewDraft(blobs, api.Ref{})
	check(t, d.Truncate(api.MaxFileSize))
	if ref := seal(t, d); ref != (api.Ref{Size: api.MaxFileSize}) {
		t.Fatalf("got %v, want a hole", ref)
	}
	write(t, d, []byte("x"), 1<<40)
	stored, err := Stored(blobs, seal(t, d))
	check(t, err)
	if at, err := d.Next(0, api.RegionData); err != nil || at != 1<<40 || stored != 1 {
		t.Fatalf("%d bytes stored, at %d: %v", stored, at, err)
	}
	_, err = d.WriteAt([]byte("x"), api.MaxFileSize)
	wantError(t, err, api.ErrTooBig)
	wantError(t, d.Truncate(-1), api.ErrInvalid)
}

func TestFailedSealKeepsTheDraft(t *testing.T) {
	blobs, data := newBlobs(), noise(1, 300_000)
	d := NewDraft(blobs, api.Ref{})
	write(t, d, data, 0)
	blobs.full = true
	_, err := d.Seal()
	wantError(t, err, api.ErrNoSpace)
	wantBytes(t, d, data, 0, len(data))
	if blobs.full = false; !d.Dirty() || seal(t, d) != naiveRef(t, data).Ref {
		t.Fatal("the draft changed")
	}
}

func TestWrongSizesAreDamage(t *testing.T) {
	blobs := newBlobs()
	for _, size := range []int{10, 300_000} {
		for _, excess := range []int64{-1, 1, 1 << 40} {
			ref := store(t, blobs, noise(1, size))
			ref.Size += excess
			_, err := NewDraft(blobs, ref).ReadAt(make([]byte, 9), 0)
			wantError(t, err, api.ErrDamaged)
		}
	}
}
