package strict

import (
	"errors"

	"ficus/api"
)

// reading runs do. In a strict folder it first makes sure that the object is current.
func (l *Layer) reading(id api.ObjectID, do func() error) (api.CacheMode, error) {
	s, err := l.locate(id)
	switch {
	case err != nil:
		return api.Ordinary, err
	case s.folder == nil:
		return api.Ordinary, do()
	}
	return s.folder.read(id, do)
}

// changing is reading, for a change of one object.
func (l *Layer) changing(id api.ObjectID, do func() error) (api.CacheMode, error) {
	s, err := l.locate(id)
	switch {
	case err != nil:
		return api.Ordinary, err
	case s.folder == nil:
		return api.Ordinary, do()
	}
	_, err = s.folder.write(s.folder.claimOf(id), do)
	return s.folder.cacheMode(), err
}

func (f *folder) cacheMode() api.CacheMode {
	f.mu.Lock()
	defer f.mu.Unlock()
	_, mode := f.cacheModeAt(nil)
	return mode
}

// setCacheMode sets a Stat's cache mode. A strict folder's own attributes are always returned,
// so that its parent can be listed. They are marked Strict so that invalidations reach them,
// since the kernel asks for them on the way into the folder.
func (l *Layer) setCacheMode(stat *api.Stat, mode api.CacheMode) {
	if stat.Care = mode; mode == api.Ordinary && stat.Kind == api.KindDir {
		if s, _ := l.locate(stat.ID); s.folder != nil { // a failure shows at the next call
			stat.Care = api.Strict
		}
	}
}

// Lookup implements api.Files.
func (l *Layer) Lookup(at api.Place) (stat api.Stat, err error) {
	look := func() (err error) {
		stat, err = l.replica.Lookup(at)
		return err
	}
	mode, err := l.reading(at.Parent, look)
	if err == nil && mode == api.Contested && stat.Kind != api.KindDir {
		// The file's generation depends on the file's primary, not the folder's. Wait for that
		// one too, and look again, as the file may be gone by then.
		if _, err = l.reading(stat.ID, func() error { return nil }); err == nil {
			mode, err = l.reading(at.Parent, look)
		}
	}
	l.setCacheMode(&stat, mode)
	return stat, err
}

// Stat implements api.Files.
func (l *Layer) Stat(id api.ObjectID) (stat api.Stat, err error) {
	look := func() (err error) {
		stat, err = l.replica.Stat(id)
		return err
	}
	var mode api.CacheMode
	if s, _ := l.locate(id); len(s.Path) == 1 { // if this fails, so does reading
		err = look()
	} else {
		mode, err = l.reading(id, look)
	}
	l.setCacheMode(&stat, mode)
	return stat, err
}

// ReadDir implements api.Files.
func (l *Layer) ReadDir(dir api.ObjectID, after string, limit int) (entries []api.Entry, err error) {
	epoch := l.paths.Epoch()
	mode, err := l.reading(dir, func() (err error) {
		entries, err = l.replica.ReadDir(dir, after, limit)
		return err
	})
	if len(l.folders()) == 0 {
		return entries, err
	}
	s, locateErr := l.locate(dir)
	for i := range entries {
		if l.setCacheMode(&entries[i].Stat, mode); locateErr == nil {
			l.paths.Found(epoch, s.Position, &entries[i].Stat)
		}
	}
	return entries, err
}

// Create implements api.Files.
func (l *Layer) Create(at api.Place, spec api.Spec) (stat api.Stat, err error) {
	mode, err := l.changing(at.Parent, func() (err error) {
		stat, err = l.replica.Create(at, spec)
		return err
	})
	stat.Care = mode
	return stat, err
}

// CreateFile implements api.Files.
func (l *Layer) CreateFile(at api.Place, spec api.Spec) (api.File, api.Stat, error) {
	var under api.File
	var stat api.Stat
	var made receipt
	create := func() (err error) {
		under, stat, err = l.replica.CreateFile(at, spec)
		return err
	}
	epoch := l.paths.Epoch()
	s, err := l.locate(at.Parent)
	if f := s.folder; f != nil && at.Name != "" {
		if made, err = f.write(f.claimOf(at.Parent), create); err == nil {
			stat.Care = f.cacheMode()
			l.paths.Found(epoch, s.Position, &stat)
		}
	} else if err == nil {
		err = create()
	}
	if err != nil {
		return nil, stat, err
	}
	h := l.wrap(under, stat.ID, stat.Generation, api.ReadWrite)
	if h.unlinked.Store(at.Name == ""); made.session != nil {
		h.wrote(s.folder, made)
	}
	return h, stat, nil
}

// Open implements api.Files. A node becomes primary when it opens a file for writing.
func (l *Layer) Open(id api.ObjectID, generation api.Generation, access api.Access) (api.File, error) {
	var under api.File
	open := func() (err error) {
		if under != nil {
			err = under.Close()
		}
		under = nil
		if err == nil {
			under, err = l.replica.Open(id, generation, access)
		}
		return err
	}
	s, err := l.locate(id)
	switch f := s.folder; {
	case err != nil:
	case f == nil:
		err = open()
	case access == api.ReadWrite:
		_, err = f.change(defaultWait(), f.claimOf(id), open)
	default:
		// Commit what is about to be read. If it were lost with this node, a later read could
		// return older data.
		if _, err = f.read(id, open); err == nil && f.fresh() && f.controls(s.claim()) {
			if err = f.commitShown(); err != nil {
				err = errors.Join(err, under.Close())
			}
		}
	}
	if err != nil {
		return nil, err
	}
	return l.wrap(under, id, generation, access), nil
}

// SetAttr implements api.Files.
func (l *Layer) SetAttr(id api.ObjectID, change api.AttrChange) (stat api.Stat, err error) {
	mode, err := l.changing(id, func() (err error) {
		stat, err = l.replica.SetAttr(id, change)
		return err
	})
	stat.Care = mode
	return stat, err
}

// Xattr implements api.Files.
func (l *Layer) Xattr(id api.ObjectID, name string) (value []byte, err error) {
	err = l.readingAttrs(id, func() (err error) {
		value, err = l.replica.Xattr(id, name)
		return err
	})
	return value, err
}

// ListXattrs implements api.Files.
func (l *Layer) ListXattrs(id api.ObjectID) (names []string, err error) {
	err = l.readingAttrs(id, func() (err error) {
		names, err = l.replica.ListXattrs(id)
		return err
	})
	return names, err
}

// readingAttrs is reading, except that it never waits for the strict folder itself, whose
// attributes `ls -l` of its parent reads.
func (l *Layer) readingAttrs(id api.ObjectID, do func() error) error {
	if s, _ := l.locate(id); len(s.Path) == 1 { // if this fails, so does reading
		return do()
	}
	_, err := l.reading(id, do)
	return err
}

// SetXattr implements api.Files.
func (l *Layer) SetXattr(id api.ObjectID, name string, value []byte, mode api.XattrMode) error {
	_, err := l.changing(id, func() error { return l.replica.SetXattr(id, name, value, mode) })
	return err
}

// RemoveXattr implements api.Files.
func (l *Layer) RemoveXattr(id api.ObjectID, name string) error {
	_, err := l.changing(id, func() error { return l.replica.RemoveXattr(id, name) })
	return err
}

// Sync implements api.Files. It waits for no other node.
func (l *Layer) Sync() error { return l.replica.Sync() }

// SyncFolder is Sync that, in a strict folder, also waits for a majority.
func (l *Layer) SyncFolder(id api.ObjectID) error {
	s, err := l.locate(id)
	if s.folder != nil {
		err = s.folder.sync(id)
	}
	return errors.Join(err, l.Sync())
}

// Space implements api.Files.
func (l *Layer) Space() (api.Space, error) { return l.replica.Space() }
