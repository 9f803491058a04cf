package rebuild

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/core"
	"ficus/physical/internal/exchange"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/layout"
	"ficus/physical/internal/settings"
	"ficus/physical/internal/tree"
	"ficus/physical/internal/tree/repair"
	"ficus/physical/internal/upkeep"
)

// salvager makes a fresh database from the files of a damaged store.
type salvager struct {
	from, into string
	node       api.NodeKey
	options    core.Options
	progress   func(api.Progress)

	done    api.Progress
	damaged *kv.Wreck
	db      *kv.DB
}

func (s *salvager) run(ctx context.Context) (volumes []Salvaged, err error) {
	ids, err := layout.VolumesIn(s.from)
	if err != nil {
		return nil, err
	}
	if s.damaged, err = kv.OpenWreck(s.from); err != nil {
		return nil, err
	}
	old, err := s.damaged.Table("", s.from)
	if err != nil {
		return nil, err
	}
	// Share the damaged store's ballast file, so that the disk need not hold a second one.
	fresh := filepath.Join(s.into, freshFolder)
	if s.db, err = kv.OpenBeside(fresh, s.from, s.options.Log); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, s.db.Close()) }()
	table, err := s.db.Table("", fresh)
	if err != nil {
		return nil, err
	}
	own := settings.Local{Table: table}
	for _, id := range ids {
		listed, err := old.Get(layout.VolumeKey(id))
		state := []byte(layout.VolumeDropped)
		if err == nil && (string(listed.Value) != layout.VolumeDropped || listed.Stale) {
			var salvaged Salvaged
			salvaged, err = s.volume(ctx, id)
			volumes, state = append(volumes, salvaged), []byte{}
		}
		if err := errors.Join(err, own.Queue(layout.VolumeKey(id), state), kv.MakeDir(layout.PackDir(s.from, id))); err != nil {
			return nil, err
		}
	}
	return volumes, own.Salvage(old)
}

func (s *salvager) volume(ctx context.Context, id api.VolumeID) (_ Salvaged, err error) {
	old, err := s.damaged.Table(string(id[:]), layout.VolumeDir(s.from, id))
	if err != nil {
		return Salvaged{}, err
	}
	table, err := s.db.Table(string(id[:]), layout.VolumeDir(filepath.Join(s.into, freshFolder), id))
	if err != nil {
		return Salvaged{}, err
	}
	blobs, err := blob.Open(table, layout.PackDir(s.from, id))
	if err != nil {
		return Salvaged{}, err
	}
	r, err := core.Open(id, table, blobs, nil, s.options)
	if err != nil {
		return Salvaged{}, errors.Join(err, blobs.Close())
	}
	defer func() { err = errors.Join(err, table.Close(), blobs.Close()) }()
	s.done.TotalBytes += blobs.Size()
	err = blobs.Salvage(ctx, old, func(bytes int64) {
		s.done.Bytes += bytes
		s.progress(s.done)
	})
	if err == nil {
		err = s.records(r, old)
	}
	if err != nil {
		return Salvaged{}, err
	}
	return s.findLosses(ctx, r, old)
}

func (s *salvager) records(r *core.Replica, old *kv.Remains) error {
	merging, err := old.Get(exchange.MergingKey)
	if err != nil {
		return err
	}
	err = r.UpdateWith(kv.Relief, core.TxOptions{Options: tree.Options{Unlogged: true}}, func(tx *tree.Tx) error {
		repair.Salvage(tx, old, merging.Value != nil || merging.Stale && !repair.StateWhole(old))
		return nil
	})
	if err != nil {
		return err
	}
	// A replica whose member id is lost takes a random one, until it is invited again.
	self, members := r.Tree.Self, r.Members()
	if i := slices.IndexFunc(members, func(m api.Member) bool { return m.Key == s.node && !m.Retired }); self == 0 && i >= 0 {
		self = members[i].ID
	} else if self == 0 {
		err = binary.Read(s.options.Rand, binary.BigEndian, &self)
	}
	return errors.Join(err, r.SetSelf(self), r.Salvage(old))
}

// findLosses finds the names that have lost their record, and the contents that have lost their name.
func (s *salvager) findLosses(ctx context.Context, r *core.Replica, old *kv.Remains) (Salvaged, error) {
	records, err := r.DurableSnapshot()
	if err != nil {
		return Salvaged{}, err
	}
	defer records.Close()
	salvaged := Salvaged{Volume: r.ID, Objects: records.Objects}
	if salvaged.Lost, err = repair.LostPaths(records, old); err != nil {
		return Salvaged{}, err
	}
	salvaged.Incomplete = len(salvaged.Lost) > 0 || !repair.RecordsWhole(old)
	var unnamed []api.Ref
	var bytes int64
	roots := func(mark func(api.Ref)) error {
		return upkeep.EachContent(ctx, records, func(ref api.Ref, _ upkeep.KeepReason) { mark(ref) })
	}
	err = r.Blobs.Prune(ctx, roots, func(ref api.Ref) { unnamed, bytes = append(unnamed, ref), bytes+min(ref.Size, 1<<40)+4096 })
	if err != nil || !salvaged.Incomplete || len(unnamed) == 0 {
		return salvaged, err
	}
	salvaged.Unnamed = len(unnamed)
	if r.Table.Room(2*bytes, kv.Growth) != nil {
		return salvaged, nil
	}
	salvaged.Written = filepath.Join(unnamedFolder, r.ID.String())
	dir := filepath.Join(s.into, salvaged.Written)
	err = kv.MakeDir(dir)
	for i := 0; i < len(unnamed) && err == nil; i++ {
		err = errors.Join(writeOut(r, unnamed[i], dir), ctx.Err())
	}
	return salvaged, errors.Join(err, kv.SyncDir(dir))
}

// writeOut makes a file of some content, named by its hash.
func writeOut(r *core.Replica, ref api.Ref, dir string) error {
	file, err := os.OpenFile(filepath.Join(dir, hex.EncodeToString(ref.Hash[:12])), os.O_CREATE|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	content := r.Fetcher.Content(ref)
	defer content.Close()
	_, err = io.Copy(file, io.NewSectionReader(content, 0, ref.Size))
	return errors.Join(err, file.Sync(), file.Close())
}
