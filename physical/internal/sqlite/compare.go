package sqlite

import (
	"bytes"
	"errors"
	"io"
)

// Span is a range of bytes.
type Span struct{ Start, End int64 }

// Logged lists the bytes that a result of RolledBack or Checkpointed takes from its log.
func Logged(recovered *io.SectionReader) (spans []Span) {
	source, _, _ := recovered.Outer()
	o, logged := source.(*overlay)
	if !logged {
		return nil
	}
	for page := range o.pages {
		spans = append(spans, Span{int64(page-1) * o.pageSize, int64(page) * o.pageSize})
	}
	return append(spans, Logged(o.database)...)
}

// SameIn reports whether two databases have the same size, and the same bytes in a span.
func SameIn(a, b *io.SectionReader, span Span) (bool, error) {
	if size := min(span.End, a.Size()) - span.Start; a.Size() == b.Size() && size > 0 {
		first, second := make([]byte, size), make([]byte, size)
		_, errA := read(a, first, span.Start)
		_, errB := read(b, second, span.Start)
		return bytes.Equal(first, second), errors.Join(errA, errB)
	}
	return a.Size() == b.Size(), nil
}
