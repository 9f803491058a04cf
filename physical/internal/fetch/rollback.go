package fetch

import (
	"errors"
	"io"

	"ficus/api"
	"ficus/physical/internal/content"
	"ficus/physical/internal/sqlite"
)

// rollback reads a database as it would be after its hot journal was rolled back.
type rollback struct {
	journal   *content.Draft
	recovered *io.SectionReader // nil until the first read
}

// ReadRolledBack makes reads undo the transaction in a journal. The draft must never be changed.
func (d *Draft) ReadRolledBack(journal api.Ref) {
	d.blobs.Pin(journal)
	d.rollback = &rollback{journal: content.NewDraft(d.blobs, journal)}
}

// readAt keeps the size that stat gives. SQLite ignores the zeros past its last page.
func (r *rollback) readAt(database *content.Draft, p []byte, offset int64) (int, error) {
	if r.recovered == nil {
		recovered, err := sqlite.RolledBack(io.NewSectionReader(database, 0, database.Size()), io.NewSectionReader(r.journal, 0, r.journal.Size()))
		if err != nil {
			return 0, err
		}
		r.recovered = recovered
	}
	size, end := database.ReadAt(p, offset)
	if end != nil && !errors.Is(end, io.EOF) {
		return size, end
	}
	n, err := r.recovered.ReadAt(p[:size], offset)
	if err != nil && !errors.Is(err, io.EOF) {
		return n, err
	}
	clear(p[n:size])
	return size, end
}

// Next finds no holes in a database that is read rolled back, as the journal may fill them.
func (d *Draft) Next(offset int64, region api.Region) (int64, error) {
	switch {
	case d.rollback == nil || offset < 0 || offset >= d.Size():
		return d.Draft.Next(offset, region)
	case region == api.RegionHole:
		return d.Size(), nil
	}
	return offset, nil
}
