// Package sqlite recognises SQLite's files, and reads a database as SQLite would leave it after
// recovery: with a hot journal rolled back, or the commits in a WAL applied. It writes nothing.
package sqlite

import (
	"errors"
	"fmt"
	"io"

	"ficus/api"
)

// pageNumber counts from 1.
type pageNumber uint32

// overlay is a database with some pages taken from its journal or WAL.
type overlay struct {
	database, log *io.SectionReader
	pageSize      int64
	pages         map[pageNumber]int64 // where each lies in the log
}

func (o *overlay) cutTo(pages pageNumber) *io.SectionReader {
	return io.NewSectionReader(o, 0, int64(pages)*o.pageSize)
}

func (o *overlay) ReadAt(p []byte, offset int64) (done int, err error) {
	for done < len(p) {
		source, at := o.database, offset+int64(done)
		within := at % o.pageSize
		if start, logged := o.pages[pageNumber(at/o.pageSize+1)]; logged {
			source, at = o.log, start+within
		}
		piece := p[done:][:min(int64(len(p)-done), o.pageSize-within)]
		n, err := source.ReadAt(piece, at)
		if err != nil && !errors.Is(err, io.EOF) {
			return done, err
		}
		clear(piece[n:]) // a page that was never written
		done += len(piece)
	}
	return done, nil
}

// read fills p, and reports false if the log ends first, as a crash may leave it.
func read(log *io.SectionReader, p []byte, offset int64) (bool, error) {
	n, err := log.ReadAt(p, offset)
	if n == len(p) || errors.Is(err, io.EOF) {
		return n == len(p), nil
	}
	return false, err
}

func isBlockSize(size, least int64) bool {
	return size >= least && size <= 64<<10 && size&(size-1) == 0
}

// Recovered returns a version of a file with its journal or WAL applied, if it has any.
func Recovered(version *api.Content, open func(api.Ref) *io.SectionReader) (whole *io.SectionReader, err error) {
	whole = open(version.Data)
	for _, sidecar := range version.Companions {
		apply := Checkpointed
		if sidecar.Suffix == api.JournalSuffix {
			apply = RolledBack
		}
		if whole, err = apply(whole, open(sidecar.Data)); err != nil {
			return nil, fmt.Errorf("read the %s: %w", sidecar.Suffix, err)
		}
	}
	return whole, nil
}
