package view

import (
	"io"

	"ficus/api"
	"ficus/physical/internal/content"
	"ficus/physical/internal/sqlite"
)

// SameCommits reports whether two states of a database are the same once SQLite has recovered
// them, so that a checkpoint or a rollback is all that lies between. It reads only the logs and
// the chunks that differ. What cannot be read counts as different.
func (tx *Tx) SameCommits(a, b *api.Content) bool {
	var drafts []*content.Draft
	defer func() {
		for _, draft := range drafts {
			draft.Close()
		}
	}()
	open := func(data api.Ref) *io.SectionReader {
		drafts = append(drafts, content.NewDraft(tx.Blobs(), data))
		return io.NewSectionReader(drafts[len(drafts)-1], 0, data.Size)
	}
	first, errA := sqlite.Recovered(a, open)
	second, errB := sqlite.Recovered(b, open)
	if errA != nil || errB != nil || first.Size() != second.Size() {
		return false
	}
	same := func(span sqlite.Span) bool {
		equal, err := sqlite.SameIn(first, second, span)
		return equal && err == nil
	}
	for _, span := range append(sqlite.Logged(second), sqlite.Logged(first)...) {
		if !same(span) {
			return false
		}
	}
	return a.Data == b.Data || tx.allUnshared(a.Data, b.Data, same)
}

// allUnshared reports whether holds is true of every span in which two trees have different chunks.
func (tx *Tx) allUnshared(a, b api.Ref, holds func(sqlite.Span) bool) bool {
	first, second := content.NewOutline(tx.Blobs(), a), content.NewOutline(tx.Blobs(), b)
	for pos, size := int64(0), max(a.Size, b.Size); pos < size; {
		end, shared := size, false
		if pos < min(a.Size, b.Size) {
			chunkA, endA, errA := first.At(pos)
			chunkB, endB, errB := second.At(pos)
			if errA != nil || errB != nil {
				return false
			}
			end, shared = min(endA, endB), chunkA == chunkB && endA == endB || chunkA.IsHole() && chunkB.IsHole()
		}
		if !shared {
			if end = min(end, pos+api.MaxBlob); !holds(sqlite.Span{Start: pos, End: end}) {
				return false
			}
		}
		pos = end
	}
	return true
}
