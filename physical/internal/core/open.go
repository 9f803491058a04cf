package core

import (
	"slices"
	"sync"
	"sync/atomic"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/content"
	"ficus/physical/internal/fetch"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/apply"
	"ficus/physical/internal/tree/fsops"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
	"ficus/vv"
)

// openFile is one generation of a file, shared by all its handles.
type openFile struct {
	replica *Replica
	object  api.ObjectID
	session *blob.Session

	// The replica's lock guards these.
	handle        tree.Handle
	refs, writers int
	unlinked      bool     // a local operation removed its last name; it is never sealed
	inUse         bool     // locked or mapped, when that was last probed
	stat          api.Stat // for when the row no longer describes this generation
	loggedAt      api.Time // when it last made an entry in the log
	sealedAt      api.Time // when, as a database, it last made a version
	committed     bool     // as a database, it has made a version
	run           vv.Stamp // the first version sealed since it was last opened for writing

	// mu guards these.
	mu         sync.Mutex
	draft      *fetch.Draft
	dirtySince api.Time
	// emptied says that the file was truncated to nothing and not yet written. Peers should not
	// see that intermediate state.
	emptied bool

	// These are read under either lock.
	dirty                      atomic.Bool
	synced                     atomic.Bool // a database was synced since its last commit
	size, stored, mtime, ctime atomic.Int64
	extension                  atomic.Pointer[api.Ref] // a remote append that the draft has yet to take
}

// openFiles holds the open generations of each file.
type openFiles map[api.ObjectID][]*openFile

func (o openFiles) get(id api.ObjectID, generation api.Generation) *openFile {
	for _, f := range o[id] {
		if f.handle.Generation == generation {
			return f
		}
	}
	return nil
}

func (o openFiles) all(yield func(*openFile) bool) {
	for _, generations := range o {
		for _, f := range generations {
			if !yield(f) {
				return
			}
		}
	}
}

func (o openFiles) dirty() bool {
	for f := range o.all {
		if f.dirty.Load() && !f.unlinked {
			return true
		}
	}
	return false
}

// State implements view.OpenFiles.
func (o openFiles) State(id api.ObjectID, generation api.Generation) view.OpenState {
	f := o.get(id, generation)
	if f == nil || f.unlinked {
		return view.OpenState{}
	}
	return view.OpenState{Open: true, Writing: f.writers > 0, Busy: f.inUse || f.dirty.Load(), Unsealed: f.dirty.Load(), Committed: f.committed}
}

// Writing implements view.OpenFiles.
func (o openFiles) Writing() (ids []api.ObjectID) {
	for f := range o.all {
		if !f.unlinked && (f.writers > 0 || f.dirty.Load()) {
			ids = append(ids, f.object)
		}
	}
	return ids
}

// Extend implements view.OpenFiles. A handle that may write has not seen the appended bytes
// and could overwrite them, so it stays on its own version.
func (o openFiles) Extend(id api.ObjectID, generation api.Generation, next api.Content) bool {
	f := o.get(id, generation)
	if f == nil || f.writers > 0 || f.dirty.Load() || f.unlinked {
		return false
	}
	if appended, err := content.HasPrefix(f.session, next.Data, f.handle.Base.Data); err != nil || !appended {
		return false
	}
	f.session.Pin(next.Data)
	f.handle.Base = next
	f.size.Store(next.Data.Size)
	f.extension.Store(&next.Data)
	return true
}

// acquire returns a new handle on a row's current generation. It needs the replica's lock.
func (r *Replica) acquire(tx *view.Tx, row *rowstore.Row, access api.Access) *handle {
	f := r.open.get(row.ID(), row.Generation)
	if f == nil {
		f = &openFile{replica: r, object: row.ID(), session: r.Blobs.Begin(), handle: tree.NewHandle(row), stat: tx.Stat(row)}
		base := *row.Held()
		if row.Draft != nil {
			base = api.Content{Data: row.Draft.Data}
		}
		f.session.Pin(base.Data)
		f.draft = r.Fetcher.NewDraft(f.session, &base, r.OnDemand() || row.Lacking)
		for _, sidecar := range base.Companions {
			if sidecar.Suffix == api.JournalSuffix && r.Tree.ReadOnly() { // see view.Tree.Hides
				f.draft.ReadRolledBack(sidecar.Data)
			}
		}
		f.size.Store(base.Data.Size)
		f.stored.Store(f.stat.Stored)
		r.open[row.ID()] = append(r.open[row.ID()], f)
	}
	return f.reopen(access)
}

// release drops a reference. A file with writes that could not be sealed stays,
// so that they are tried again.
func (f *openFile) release(writer bool) {
	r := f.replica
	r.mu.Lock()
	if f.refs--; writer {
		f.writers--
	}
	done := f.refs == 0 && (f.unlinked || !f.dirty.Load())
	if done {
		id := f.handle.ID
		if r.open[id] = slices.DeleteFunc(r.open[id], func(other *openFile) bool { return other == f }); len(r.open[id]) == 0 {
			delete(r.open, id)
		}
		r.afterClose(id)
	}
	r.mu.Unlock()
	if done {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.draft.Close()
		f.session.Close()
	}
}

// afterClose does what had to wait while a file was open. It needs the lock.
func (r *Replica) afterClose(id api.ObjectID) {
	waiting := false
	err := r.updateLocked(TxOptions{Quiet: true}, func(tx *tree.Tx) error {
		waiting = apply.FileClosed(tx, tx.Row(id))
		tx.TidySidecars(tx.Row(id))
		return nil
	})
	if err == nil && waiting {
		err = r.publishLocked()
	}
	r.background.publish = r.background.publish || err != nil
}

// overlay updates stat with the size and times that only the open file knows.
func (f *openFile) overlay(stat *api.Stat, detached bool) {
	if detached || f.dirty.Load() {
		stat.Size, stat.Stored = f.size.Load(), f.stored.Load()
	}
	if f.dirty.Load() {
		stat.Mtime, stat.Ctime = api.Time(f.mtime.Load()), max(stat.Ctime, api.Time(f.ctime.Load()))
	}
}

// Open implements api.Files.
func (v files) Open(id api.ObjectID, generation api.Generation, access api.Access) (file api.File, err error) {
	r := v.replica
	err = r.View(func(tx *view.Tx) error {
		row := tx.Row(id)
		if f := r.open.get(id, generation); f != nil && f.unlinked {
			file = f.reopen(access) // through /proc/self/fd
			return nil
		}
		switch {
		case row.Generation != generation || row.Content() == nil:
			return api.ErrStale
		case row.Known.Kind != api.KindFile:
			return api.ErrInvalid
		case access == api.ReadWrite && r.Tree.MayWrite(row) != nil:
			return r.Tree.MayWrite(row)
		}
		file = r.acquire(tx, row, access)
		return nil
	})
	return file, err
}

// reopen returns one more handle on the file. It needs the replica's lock.
func (f *openFile) reopen(access api.Access) *handle {
	if f.refs++; access == api.ReadWrite {
		f.writers++
		// The previous writer's handle may be released late. Its last version must not count as an
		// intermediate version of this writer.
		f.loggedAt, f.run = 0, vv.Stamp{}
	}
	return &handle{openFile: f, access: access}
}

// CreateFile implements api.Files.
func (v files) CreateFile(at api.Place, spec api.Spec) (api.File, api.Stat, error) {
	r := v.replica
	var file *handle
	var stat api.Stat
	spec.Kind = api.KindFile
	options := TxOptions{Options: tree.Options{Source: v.source}, Quiet: true}
	err := r.UpdateWith(kv.Growth, options, func(tx *tree.Tx) (err error) {
		var row *rowstore.Row
		if at.Name == "" {
			row, err = fsops.CreateUnnamed(tx, spec)
		} else {
			row, err = fsops.Create(tx, at, spec, tree.Initial{}, fsops.ByPolicy)
		}
		if err == nil && tx.Err == nil {
			access := api.ReadWrite
			if r.Tree.MayWrite(row) != nil {
				access = api.ReadOnly // a reader's empty WAL
			}
			file = r.acquire(tx.View(), row, access)
			file.loggedAt, stat = r.Now(), file.stat
		}
		return err
	})
	if err != nil {
		if file != nil {
			file.release(file.access == api.ReadWrite)
		}
		return nil, stat, err
	}
	return file, stat, nil
}

// OpenContents lists the content that open files are based on. Its argument shows that the
// caller holds the lock.
func (r *Replica) OpenContents(*view.Tx) (refs []api.Ref) {
	for f := range r.open.all {
		refs = append(refs, f.handle.Base.Data)
	}
	return refs
}

// Unsealed lists the shared files with writes that are in no version yet.
func (r *Replica) Unsealed(tx *view.Tx) (ids []api.ObjectID) {
	for f := range r.open.all {
		if row := tx.Row(f.handle.ID); !f.unlinked && !row.Private && (f.dirty.Load() || row.Draft != nil) {
			ids = append(ids, f.handle.ID)
		}
	}
	return ids
}

// SaveStats calls saveStat for the files at some places, before they are replaced or removed.
func (r *Replica) SaveStats(tx *tree.Tx, places ...api.Place) {
	for i := 0; len(r.open) > 0 && i < len(places); i++ {
		if row, err := tx.Lookup(places[i]); err == nil {
			r.saveStat(tx, row)
		}
	}
}

// InUse reports whether a file is open, deferred or private, or is a database with a draft. A
// closed file counts as open until its writes are sealed. It needs the lock.
func (r *Replica) InUse(row *rowstore.Row) bool {
	return len(r.open[row.ID()]) > 0 || row.Published != nil || row.Draft != nil
}
