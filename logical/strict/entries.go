package strict

import (
	"errors"
	"fmt"

	"ficus/api"
	"ficus/logical/strict/internal/table"
)

// This file has the calls that remove, link and move names.

// entries is the plan for changing some directory entries: it claims their folders and the
// objects that they name. Moving a folder changes the path of all below it, and so claims
// everything.
func (f *folder) entries(moving bool, places ...api.Place) func() ([]table.Claim, error) {
	return func() (claims []table.Claim, err error) {
		for _, at := range places {
			dir, err := f.positionOf(at.Parent)
			if err != nil {
				return nil, err
			}
			claims = append(claims, dir.claim())
			stat, err := f.replica.Lookup(at)
			if err != nil {
				continue // the call itself reports the error
			}
			s, err := f.positionOf(stat.ID)
			if err != nil || moving && stat.Kind == api.KindDir {
				return []table.Claim{f.whole()}, err
			}
			claims = append(claims, s.claim())
		}
		return claims, nil
	}
}

// unlinking runs a call that may remove the last name of the file at a place.
func (l *Layer) unlinking(at api.Place, do func() error) error {
	if len(l.folders()) == 0 {
		return do()
	}
	stat, _ := l.replica.Lookup(at) // do reports any error
	if s, _ := l.locate(stat.ID); stat.Kind == api.KindDir && len(s.Path) == 1 {
		return fmt.Errorf("%w: it is a strict folder", api.ErrBusy)
	}
	err := do()
	if after, _ := l.replica.Stat(stat.ID); err == nil && stat.Kind == api.KindFile && after.Links == 0 {
		for _, h := range l.handles(stat.ID) {
			h.unlinked.Store(true)
		}
	} else if err == nil && stat.Links > 1 && stat.Kind != api.KindDir {
		l.paths.Invalidate()
	}
	return err
}

func (l *Layer) remove(at api.Place, remove func(api.Place) error) error {
	do := func() error { return l.unlinking(at, func() error { return remove(at) }) }
	s, err := l.locate(at.Parent)
	if s.folder != nil {
		_, err = s.folder.write(s.folder.entries(false, at), do)
	} else if err == nil {
		err = do()
	}
	return err
}

// Unlink implements api.Files.
func (l *Layer) Unlink(at api.Place) error { return l.remove(at, l.replica.Unlink) }

// Rmdir implements api.Files.
func (l *Layer) Rmdir(at api.Place) error { return l.remove(at, l.replica.Rmdir) }

var errCrossesBoundary = fmt.Errorf("%w: it would cross the border of a strict folder", api.ErrCrossVolume)

// Link implements api.Files.
func (l *Layer) Link(id api.ObjectID, at api.Place) (stat api.Stat, err error) {
	do := func() (err error) {
		defer l.paths.Invalidate()
		if stat, err = l.replica.Link(id, at); err == nil {
			for _, h := range l.handles(id) {
				h.unlinked.Store(false)
			}
		}
		return err
	}
	from, fromErr := l.locate(id)
	to, toErr := l.locate(at.Parent)
	switch f := to.folder; {
	case fromErr != nil || toErr != nil:
		err = errors.Join(fromErr, toErr)
	case from.folder != f && (from.folder != nil || !l.isUnlinked(id)):
		err = errCrossesBoundary
	case f == nil:
		err = do()
	default:
		_, err = f.write(f.everything, do)
		stat.Care = f.cacheMode()
	}
	return stat, err
}

// Rename implements api.Files. Programs commit by renaming, and few then sync the folder, so
// in a strict folder it returns only when a majority has it.
func (l *Layer) Rename(from, to api.Place, mode api.RenameMode) error {
	do := func() error {
		defer l.paths.Invalidate()
		if mode != api.RenameReplace {
			return l.replica.Rename(from, to, mode)
		}
		return l.unlinking(to, func() error { return l.replica.Rename(from, to, mode) })
	}
	source, fromErr := l.locate(from.Parent)
	target, toErr := l.locate(to.Parent)
	f := source.folder
	switch {
	case fromErr != nil || toErr != nil:
		return errors.Join(fromErr, toErr)
	case f != target.folder:
		return errCrossesBoundary
	case f == nil:
		return do()
	}
	done, err := f.write(f.entries(true, to, from), do)
	if err != nil {
		return err
	}
	if err = f.commit(defaultWait(), done); err != nil {
		// The kernel assumes that a failed rename did not happen, but here it did.
		l.notify(api.Change{Object: from.Parent, Name: from.Name}, api.Change{Object: to.Parent, Name: to.Name})
	}
	return err
}
