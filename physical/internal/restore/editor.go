package restore

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"ficus/api"
	"ficus/physical/internal/core"
	"ficus/physical/internal/fetch"
	"ficus/physical/internal/history"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/fsops"
	"ficus/physical/internal/tree/rowstore"
	"ficus/physical/internal/tree/view"
)

// A restore reports these for a path that it cannot bring back as it was.
var (
	errGone         = errors.New("history no longer has that version")
	errNoAttributes = errors.New("its mode, owner or attributes were changed since, and an earlier release did not log what they had been")
)

func errEarlier(ended api.Time) error {
	return fmt.Errorf("%w; it got the one that stood until %s", errGone, ended.Std().Format(time.DateTime))
}

func split(path string) []string {
	return strings.FieldsFunc(path, func(r rune) bool { return r == '/' })
}

// editor changes the tree for a restore.
type editor struct {
	*past
	Request
	ctx context.Context
	// dated lists the folders whose mtimes are set at the end, since their entries change until then.
	dated []dated
	// touched holds the folders in which a change was reported.
	touched map[api.ObjectID]bool
	// heal asks peers for damaged content, the first time that it is called.
	heal func()
}

type dated struct {
	id    api.ObjectID
	mtime api.Time
	path  string
}

func newEditor(ctx context.Context, past *past, request Request) *editor {
	heal := sync.OnceFunc(func() { _, _ = past.replica.Fetcher.Heal(ctx) }) // what stays damaged is reported
	return &editor{past: past, Request: request, ctx: ctx, touched: map[api.ObjectID]bool{}, heal: heal}
}

// operation is one change to the tree. It reports whether it changed anything, and may be run twice.
type operation func(*view.Tx, fsops.Restorer) (changed bool, err error)

// apply runs an operation on some places as one transaction, and fetches content if the
// operation needs its bytes. A place without a name means its folder.
func (e *editor) apply(content *api.Content, do operation, places ...api.Place) (changed bool, err error) {
	if content == nil {
		content = &api.Content{}
	}
	err = e.replica.Fetcher.WithBytes(e.ctx, content.Refs, func() error {
		// A restore adds no content, so it may use the disk's reserve.
		return e.replica.UpdateWith(kv.Relief, core.SourceOptions(tree.FromVersions), func(tx *tree.Tx) (err error) {
			e.replica.SaveStats(tx, places...)
			barred := e.checkBarred(tx.View(), places...)
			if changed, err = do(tx.View(), fsops.NewRestorer(tx)); changed && barred != nil {
				return barred
			}
			return err
		})
	})
	return changed && err == nil, err
}

var errDamaged = fmt.Errorf("it is back, but %w; `ficus fsck --repair` asks the peers for it", api.ErrDamaged)

// damageTo returns errDamaged if a version that was just restored is damaged, and no peer
// heals it. The version is restored all the same, as most of it may still be readable.
func (e *editor) damageTo(content *api.Content, changed bool) error {
	blobs := e.replica.Blobs
	if !changed || len(blobs.Damaged()) == 0 {
		return nil
	}
	e.heal()
	for _, root := range fetch.Roots(content) {
		// A check that fails counts as damage.
		if readable, _ := blobs.Verifier().Readable(e.ctx, root, true); !readable && e.replica.Fetcher.Stores(api.Ref{BlobID: root}) {
			return errDamaged
		}
	}
	return nil
}

// checkBarred returns the reason from Request.Barred, if any of the places is in or is such a folder.
func (e *editor) checkBarred(tx *view.Tx, places ...api.Place) error {
	for i := 0; len(e.Barred) > 0 && i < len(places); i++ {
		var folders []api.ObjectID
		if row, err := tx.Lookup(places[i]); err == nil {
			folders = partsOf(row)
		}
		for _, step := range tx.Steps(places[i], false) {
			folders = append(append(folders, step.Folder), step.Parts...)
		}
		for _, id := range folders {
			if why := e.Barred[id]; why != nil {
				return why
			}
		}
	}
	return nil
}

func partsOf(row *rowstore.Row) []api.ObjectID { return append([]api.ObjectID{row.ID()}, row.Parts...) }

// report passes the outcome for one path to Request.Report. It returns an error only if the
// whole restore must end.
func (e *editor) report(at api.Place, path string, changed bool, err error) error {
	switch {
	case e.ctx.Err() != nil:
		return e.ctx.Err()
	case errors.Is(err, api.ErrClosed), errors.Is(err, api.ErrReadOnly):
		return err
	case changed || err != nil:
		e.touched[at.Parent] = true
		e.Report(path, err)
	}
	return nil
}

// remade tells Request.Remade that the folder id now replaces those of old.
func (e *editor) remade(old *entry, id api.ObjectID, path string) (err error) {
	if e.Remade == nil || slices.Contains(old.ids, id) {
		return nil
	}
	for _, was := range old.ids {
		err = errors.Join(err, e.Remade(was, id, path))
	}
	return err
}

// occupied reports whether a path exists now, and at which place.
func (e *editor) occupied(path string) (at api.Place, taken bool) {
	_ = e.replica.View(func(tx *view.Tx) error { // a failure shows in the restore that follows
		var row *rowstore.Row
		row, at = walk(tx, split(path))
		taken = row != nil
		return nil
	})
	return at, taken
}

// folderAt returns the folder at a path, and makes any that are missing on the way. Each gets
// the attributes that model gives for so many levels up, or else those of mkdir. Unless local,
// the folders are made shared, as they are to hold a shared object.
func (e *editor) folderAt(whole string, local bool, model func(up int) (*entry, error)) (api.ObjectID, error) {
	dir, names := api.Root, split(whole)
	for i, name := range names {
		at, here := api.Place{Parent: dir, Name: name}, path.Join(names[:i+1]...)
		_, err := e.apply(nil, func(tx *view.Tx, r fsops.Restorer) (bool, error) {
			row, err := tx.Lookup(at)
			if err != nil {
				return false, err
			} else if row.Known.Kind != api.KindDir {
				return false, fmt.Errorf("%q is %w now; move that away first", here, api.ErrNotDir)
			}
			dir = row.ID()
			return !local && r.Share(row), nil
		}, at)
		if errors.Is(err, api.ErrNotFound) {
			var old *entry
			if old, err = model(len(names) - 1 - i); err == nil {
				dir, err = e.makeFolder(at, old, local, here)
			}
		}
		if err != nil {
			return dir, err
		}
	}
	return dir, nil
}

func (e *editor) makeFolder(at api.Place, old *entry, local bool, path string) (id api.ObjectID, err error) {
	if old == nil || !old.isDir() {
		old = &entry{State: view.State{Kind: api.KindDir, Guessed: true}}
		old.Attributes = view.Attributes{Mode: 0o755, Owner: api.Mounter, Group: api.Mounter, Mtime: api.TimeOf(e.replica.Tree.Now())}
	}
	old.Local, old.Guessed = old.Local && local, old.Guessed && local
	_, err = e.apply(nil, func(_ *view.Tx, r fsops.Restorer) (bool, error) {
		row, err := r.Create(at, &old.State)
		if err == nil {
			id = row.ID()
		}
		return true, err
	}, at)
	if err != nil {
		return id, err
	}
	e.dated, e.touched[id] = append(e.dated, dated{id, old.Mtime, path}), true
	return id, errors.Join(e.report(at, path, true, nil), e.remade(old, id, path))
}

// foldersAbove returns a model for folderAt, which gives the past state of a place's folder
// and of that folder's ancestors.
func (e *editor) foldersAbove(folders *history.Folders, at api.Place) func(int) (*entry, error) {
	return func(up int) (*entry, error) {
		id := at.Parent
		for ; up > 0; up-- {
			id = folders.FindFolder(id).Parent
		}
		if id.IsZero() || id == api.Root {
			return nil, folders.Err()
		}
		return e.object(id, api.Place{})
	}
}

// finish sets the folders' times.
func (e *editor) finish() error {
	for _, dir := range e.dated {
		at := api.Place{Parent: dir.id}
		changed, err := e.apply(nil, func(tx *view.Tx, r fsops.Restorer) (bool, error) {
			row := tx.Row(dir.id)
			if !row.Visible() || dir.id == api.LostAndFound || tx.Stat(row).Mtime == dir.mtime {
				return false, nil
			}
			return true, r.SetTime(row, dir.mtime)
		}, at)
		if err := e.report(at, dir.path, changed && !e.touched[dir.id], err); err != nil {
			return err
		}
	}
	return nil
}
