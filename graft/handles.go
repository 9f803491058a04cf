package graft

import (
	"sync"

	"ficus/api"
)

// handle is an open file in a graft. It keeps its attachment from being detached.
type handle struct {
	api.File
	from    *attachment
	id      api.ObjectID // in its own volume
	release func()
}

// newHandle must be called while the attachment is acquired.
func (a *attachment) newHandle(file api.File, id api.ObjectID) api.File {
	if a.graft.above == nil {
		return file
	}
	h, n := &handle{File: file, from: a, id: id}, a.graft.node()
	h.release = sync.OnceFunc(func() {
		n.mu.Lock()
		delete(a.open, h)
		n.mu.Unlock()
		a.release()
	})
	n.mu.Lock()
	defer n.mu.Unlock()
	a.users++
	a.open[h] = struct{}{}
	return h
}

// CreateFile implements api.Files.
func (ns *Namespace) CreateFile(at api.Place, spec api.Spec) (file api.File, stat api.Stat, err error) {
	err = ns.alter(at.Parent, api.OpCreateFile, func(a *attachment) (err error) {
		if file, stat, err = a.CreateFile(innerPlace(at), spec); err != nil {
			return err
		}
		file, stat.Kind = a.newHandle(file, stat.ID), api.KindFile
		return a.translateStat(&stat, at.Parent)
	})
	return file, stat, err
}

// Open implements api.Files.
func (ns *Namespace) Open(id api.ObjectID, generation api.Generation, access api.Access) (file api.File, err error) {
	err = ns.within(id, api.OpOpen, func(a *attachment) (err error) {
		if generation&^innerBits != a.epoch {
			return api.ErrStale
		}
		if file, err = a.Open(inner(id), generation&innerBits, access); err == nil {
			file = a.newHandle(file, inner(id))
		}
		return err
	})
	return file, err
}

func (h *handle) translated(stat api.Stat, err error) (api.Stat, error) {
	if err == nil {
		err = h.from.translateStat(&stat, api.ObjectID{})
	}
	return stat, err
}

func (h *handle) Stat() (api.Stat, error) { return h.translated(h.File.Stat()) }

func (h *handle) SetAttr(change api.AttrChange) (api.Stat, error) {
	return h.translated(h.File.SetAttr(change))
}

func (h *handle) Clone(source api.File, limit int64) (int64, error) {
	if grafted, is := source.(*handle); is {
		source = grafted.File
	}
	return h.File.Clone(source, limit)
}

func (h *handle) Close() error {
	defer h.release()
	return h.File.Close()
}

// Strict is for api.StrictOf.
func (h *handle) Strict() api.StrictFile { return api.StrictOf(h.File) }
