// Package rebuild makes a fresh database from what still verifies in a damaged store.
package rebuild

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"ficus/api"
	"ficus/physical/internal/core"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/layout"
)

// A rebuild works in rebuildingFolder, and renames that to rebuiltFolder when it is done.
// Finish then swaps the damaged database for the fresh one inside it, and renames the folder
// again, to asidePrefix and the time.
const (
	rebuildingFolder = "rebuilding"
	rebuiltFolder    = "rebuilt"
	freshFolder      = "fresh"
	unnamedFolder    = "unnamed"
	asidePrefix      = "damaged-"
)

// Rebuilt says what a rebuild did.
type Rebuilt struct {
	// Aside is the folder that has the damaged store, whole.
	Aside   string
	Volumes []Salvaged
}

// Salvaged is what became of one replica.
type Salvaged struct {
	Volume  api.VolumeID
	Objects int64
	// Incomplete says that records may have been lost. Lost lists those whose paths are known.
	Incomplete bool
	Lost       []string
	// Unnamed counts the contents that no record refers to. They are saved as files in the
	// folder Written, unless the disk had too little room.
	Unnamed int
	Written string
}

// Run replaces the database in dir with one made of all that still verifies in
// its files and in the packs. It destroys nothing, and a crash leaves either the
// old database or the new. The node's key helps if a replica has lost its member id.
func Run(ctx context.Context, dir string, node api.NodeKey, options core.Options, progress func(api.Progress)) (_ *Rebuilt, err error) {
	lock, err := layout.Lock(dir)
	if err != nil {
		return nil, err
	}
	work := filepath.Join(dir, rebuildingFolder)
	defer func() { err = errors.Join(err, os.RemoveAll(work), lock.Close()) }()
	if _, err := Finish(dir, core.WithDefaults(options)); err != nil {
		return nil, err
	}
	if err := os.RemoveAll(work); err != nil {
		return nil, err
	}
	options.Manual = true
	s := &salvager{from: dir, into: work, node: node, options: core.WithDefaults(options), progress: progress}
	rebuilt := &Rebuilt{}
	if rebuilt.Volumes, err = s.run(ctx); err != nil {
		return nil, fmt.Errorf("rebuild the database: %w; the store is as it was", err)
	}
	if err := errors.Join(linkPacks(dir, work), move(work, filepath.Join(dir, rebuiltFolder))); err != nil {
		return nil, err
	}
	if rebuilt.Aside, err = Finish(dir, s.options); err != nil {
		return nil, err
	}
	for i := range rebuilt.Volumes {
		if v := &rebuilt.Volumes[i]; v.Written != "" {
			v.Written = filepath.Join(rebuilt.Aside, v.Written)
		}
	}
	return rebuilt, nil
}

// linkPacks hard-links every pack into another folder. Packs of an earlier run never change,
// so the links preserve them whatever later sweeps do, and take no space until then.
func linkPacks(from, to string) error {
	ids, err := layout.VolumesIn(from)
	for _, id := range ids {
		packs, copies := layout.PackDir(from, id), layout.PackDir(to, id)
		entries, readErr := os.ReadDir(packs)
		err = errors.Join(err, readErr, kv.MakeDir(copies))
		for _, entry := range entries {
			err = errors.Join(err, os.Link(filepath.Join(packs, entry.Name()), filepath.Join(copies, entry.Name())))
		}
		err = errors.Join(err, kv.SyncDir(copies))
	}
	return err
}

// move renames durably, unless there is nothing to move.
func move(from, to string) error {
	if !layout.PathExists(from) {
		return nil
	}
	if err := os.Rename(from, to); err != nil {
		return err
	}
	return errors.Join(kv.SyncDir(filepath.Dir(to)), kv.SyncDir(filepath.Dir(from)))
}

// Finish swaps in a finished database, if there is one. Each step can be repeated.
func Finish(dir string, options core.Options) (aside string, err error) {
	rebuilt := filepath.Join(dir, rebuiltFolder)
	if !layout.PathExists(rebuilt) {
		return "", nil
	}
	if fresh := filepath.Join(rebuilt, freshFolder, kv.Folder); layout.PathExists(fresh) {
		ids, err := layout.VolumesIn(rebuilt)
		old := []string{kv.Folder, kv.RedoFile}
		for _, id := range ids {
			old = append(old, filepath.Join(layout.VolumeDir("", id), kv.RedoFile))
		}
		for i := 0; i < len(old) && err == nil; i++ {
			err = move(filepath.Join(dir, old[i]), filepath.Join(rebuilt, old[i]))
		}
		if err == nil {
			err = move(fresh, filepath.Join(dir, kv.Folder))
		}
		if err != nil {
			return "", err
		}
	}
	aside = filepath.Join(dir, asidePrefix+options.Now().UTC().Format("20060102T150405.000Z"))
	return aside, errors.Join(os.RemoveAll(filepath.Join(rebuilt, freshFolder)), move(rebuilt, aside))
}
