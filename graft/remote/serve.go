package remote

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"

	"ficus/api"
	"ficus/api/transport"
	"ficus/api/transport/peerpb"
)

// visit is one guest's use of one volume, at the host.
type visit struct {
	*Grant
	link *transport.Link
	end  context.CancelCauseFunc
	wake chan struct{}

	mu      sync.Mutex
	changes map[api.Change]struct{}
	open    map[uint64]api.File // nil once the visit is over
	opening int
	last    uint64
}

func (v *visit) recheck() error {
	err := v.Check()
	if err != nil {
		err = transport.Refuse(err)
		v.end(err)
	}
	return err
}

func (v *visit) queue(changes []api.Change) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.changes == nil {
		v.changes = map[api.Change]struct{}{}
	}
	for _, change := range changes {
		if change.Doubt != api.NoInvalidation {
			continue // a guest caches for only a second anyway
		}
		if len(v.changes) >= maxChanges {
			v.end(fmt.Errorf("%w: the guest does not keep up with the changes", api.ErrUnreachable))
		} else if change.Bytes || len(v.changes) < maxNames {
			v.changes[change] = struct{}{}
		}
	}
	select {
	case v.wake <- struct{}{}:
	default:
	}
}

func (v *visit) sendChanges(send func(*peerpb.News) error) error {
	v.mu.Lock()
	changes := v.changes
	v.changes = nil
	v.mu.Unlock()
	if err := v.recheck(); err != nil {
		return err
	}
	for some := range slices.Chunk(slices.Collect(maps.Keys(changes)), maxEntries) {
		news := &peerpb.News{}
		for _, c := range some {
			news.Changes = append(news.Changes, &peerpb.FileChange{Object: api.EncodeStamp(c.Object), Name: []byte(c.Name), Bytes: c.Bytes})
		}
		if err := send(news); err != nil {
			return err
		}
	}
	return nil
}

func (v *visit) closeAll() (err error) {
	v.mu.Lock()
	open := v.open
	v.open = nil
	v.mu.Unlock()
	for _, file := range open {
		err = errors.Join(err, file.Close())
	}
	return err
}

// addHandle gives a handle to the file that open returns. The limit is checked first, as
// opening may create.
func (v *visit) addHandle(open func() (api.File, error)) (uint64, error) {
	v.mu.Lock()
	if len(v.open)+v.opening >= MaxOpen {
		v.mu.Unlock()
		return 0, fmt.Errorf("%w: a guest may hold %d files", api.ErrTooManyOpen, MaxOpen)
	}
	v.opening++
	v.mu.Unlock()
	file, err := open()
	v.mu.Lock()
	v.opening--
	v.last++
	handle, over := v.last, v.open == nil
	if err == nil && !over {
		v.open[handle] = file
	}
	v.mu.Unlock()
	if err == nil && over {
		err = errors.Join(errOver, file.Close())
	}
	return handle, err
}

func (v *visit) file(handle uint64, last bool) (api.File, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	file := v.open[handle]
	switch {
	case v.open == nil:
		return nil, errOver
	case file == nil:
		return nil, api.ErrClosed
	case last:
		delete(v.open, handle)
	}
	return file, nil
}

// request is a call, decoded and checked.
type request struct {
	*peerpb.FileCall
	op     api.Op
	id     api.ObjectID
	at, to api.Place
	spec   api.Spec
}

// modes is the highest mode that an operation takes.
var modes = [api.Ops]uint32{
	api.OpOpen: uint32(api.ReadWrite), api.OpRename: uint32(api.RenameExchange),
	api.OpSetXattr: uint32(api.XattrReplace), api.OpNext: uint32(api.RegionHole),
}

func (v *visit) operate(call *peerpb.FileCall) (*peerpb.FileReply, error) {
	var d decoder
	r := request{FileCall: call, op: api.Op(call.GetOp()), id: d.ID(call.GetObject()), at: d.place(call.GetAt()), to: d.place(call.GetTo())}
	d.require(call.GetOp() < uint32(api.Ops) && call.GetMode() <= modes[r.op], "operation")
	appends := r.op == api.OpWrite && call.GetOffset() == api.AtEnd
	d.require((appends || call.GetOffset() >= 0) && call.GetSize() >= 0 && len(call.GetData()) <= maxData, "range")
	if r.op == api.OpCreate || r.op == api.OpCreateFile {
		r.spec = d.spec(call.GetSpec())
	}
	switch {
	case d.Err != nil:
		return nil, d.Err
	case v.ReadOnly && (r.op.Changes() || r.op == api.OpOpen && api.Access(call.GetMode()) == api.ReadWrite):
		return nil, api.ErrReadOnly
	case r.op >= api.OpRead:
		return v.onFile(&r)
	}
	return v.onFiles(&r)
}

func described(stat api.Stat, err error) (*peerpb.FileReply, error) {
	return &peerpb.FileReply{Stat: encodeStat(stat)}, err
}

func sized[Size int | int64](size Size, err error) (*peerpb.FileReply, error) {
	return &peerpb.FileReply{Size: int64(size)}, err
}

func (v *visit) onFiles(r *request) (reply *peerpb.FileReply, err error) {
	files, name, reply := v.Files, string(r.GetName()), &peerpb.FileReply{}
	switch r.op {
	case api.OpLookup:
		return described(files.Lookup(r.at))
	case api.OpStat:
		return described(files.Stat(r.id))
	case api.OpCreate:
		return described(files.Create(r.at, r.spec))
	case api.OpLink:
		return described(files.Link(r.id, r.at))
	case api.OpSetAttr:
		return described(files.SetAttr(r.id, decodeChange(r.GetChange())))
	case api.OpReadDir:
		var entries []api.Entry
		entries, err = files.ReadDir(r.id, name, int(min(r.GetSize(), maxEntries)))
		for i := range entries {
			reply.Entries = append(reply.Entries, &peerpb.FileEntry{Name: []byte(entries[i].Name), Stat: encodeStat(entries[i].Stat)})
		}
	case api.OpCreateFile:
		reply.Handle, err = v.addHandle(func() (api.File, error) {
			file, stat, err := files.CreateFile(r.at, r.spec)
			reply.Stat = encodeStat(stat)
			return file, err
		})
	case api.OpOpen:
		reply.Handle, err = v.addHandle(func() (api.File, error) {
			return files.Open(r.id, api.Generation(r.GetGeneration()), api.Access(r.GetMode()))
		})
	case api.OpUnlink:
		err = files.Unlink(r.at)
	case api.OpRmdir:
		err = files.Rmdir(r.at)
	case api.OpRename:
		err = files.Rename(r.at, r.to, api.RenameMode(r.GetMode()))
	case api.OpXattr:
		reply.Data, err = files.Xattr(r.id, name)
	case api.OpListXattrs:
		var names []string
		names, err = files.ListXattrs(r.id)
		for _, name := range names {
			reply.Names = append(reply.Names, []byte(name))
		}
	case api.OpSetXattr:
		err = files.SetXattr(r.id, name, r.GetData(), api.XattrMode(r.GetMode()))
	case api.OpRemoveXattr:
		err = files.RemoveXattr(r.id, name)
	case api.OpSync:
		if r.id.IsZero() {
			err = files.Sync()
		} else {
			err = api.SyncFolder(files, r.id)
		}
	case api.OpSpace:
		var space api.Space
		space, err = files.Space()
		reply.Size, reply.Free, reply.Objects = space.Total, space.Free, space.Objects
	}
	return reply, err
}

func (v *visit) onFile(r *request) (*peerpb.FileReply, error) {
	file, err := v.file(r.GetHandle(), r.op == api.OpClose)
	if err != nil {
		return nil, err
	}
	switch r.op {
	case api.OpRead:
		data := make([]byte, min(r.GetSize(), maxData))
		n, err := file.ReadAt(data, r.GetOffset())
		if errors.Is(err, io.EOF) {
			err = nil // the guest sees that it got less
		}
		return &peerpb.FileReply{Data: data[:n]}, err
	case api.OpWrite:
		return sized(file.WriteAt(r.GetData(), r.GetOffset()))
	case api.OpNext:
		return sized(file.Next(r.GetOffset(), api.Region(r.GetMode())))
	case api.OpClone:
		source, err := v.file(r.GetSource(), false)
		if err != nil {
			return nil, err
		}
		return sized(file.Clone(source, r.GetSize()))
	case api.OpFileStat:
		return described(file.Stat())
	case api.OpFileSetAttr:
		return described(file.SetAttr(decodeChange(r.GetChange())))
	case api.OpTruncate:
		err = file.Truncate(r.GetSize())
	case api.OpZero:
		err = file.Zero(r.GetOffset(), r.GetSize())
	case api.OpFlush:
		err = file.Flush()
	case api.OpFileSync:
		err = file.Sync()
	case api.OpClose:
		err = file.Close()
	}
	return &peerpb.FileReply{}, err
}
