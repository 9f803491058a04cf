package remote

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"ficus/api"
	"ficus/api/transport"
	"ficus/api/transport/peerpb"
)

// Files is a volume on another node, for the length of one visit. Once that is
// over, its calls fail with the reason.
type Files struct {
	link    *transport.Link
	ctx     context.Context
	end     context.CancelCauseFunc
	welcome *peerpb.Welcome

	mu       sync.Mutex
	watchers map[*func([]api.Change)]struct{}
}

func encodeRequest(volume api.VolumeID, credentials []Credential) *transport.GuestRequest {
	request := &transport.GuestRequest{Volume: volume[:]}
	for _, credential := range credentials[:min(len(credentials), maxCredentials)] {
		request.Passes = append(request.Passes, &peerpb.Pass{Volume: credential.Volume[:], Chain: credential.Chain})
	}
	return request
}

// Enlist asks the node at the other end of link for a token to a volume.
func Enlist(ctx context.Context, link *transport.Link, volume api.VolumeID, credentials []Credential) (string, error) {
	return link.Enlist(ctx, encodeRequest(volume, credentials))
}

// Visit asks the node at the other end of link for guest access to a volume. The context
// bounds only the wait for its answer.
func Visit(ctx context.Context, link *transport.Link, volume api.VolumeID, credentials []Credential) (*Files, error) {
	f := &Files{link: link, watchers: map[*func([]api.Change)]struct{}{}}
	f.ctx, f.end = context.WithCancelCause(context.Background())
	welcomed, release := make(chan struct{}), link.Hold()
	go func() {
		defer release()
		f.end(link.Visit(f.ctx, encodeRequest(volume, credentials), func(news *peerpb.News) error {
			if f.welcome == nil && news.GetWelcome() != nil {
				f.welcome = news.GetWelcome()
				close(welcomed)
			}
			return f.deliver(news.GetChanges())
		}))
	}()
	select {
	case <-welcomed:
		return f, nil
	case <-ctx.Done():
		f.end(fmt.Errorf("%w: it does not answer", api.ErrUnreachable))
	case <-f.ctx.Done():
	}
	return nil, context.Cause(f.ctx)
}

func (f *Files) deliver(news []*peerpb.FileChange) error {
	var d decoder
	changes := make([]api.Change, len(news))
	for i, c := range news {
		changes[i] = api.Change{Object: d.ID(c.GetObject()), Name: string(c.GetName()), Bytes: c.GetBytes()}
		d.require(changes[i].Name == "" || api.CheckName(changes[i].Name) == nil, "name")
	}
	if d.Err != nil || len(changes) == 0 {
		return d.Err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for notice := range f.watchers {
		(*notice)(changes)
	}
	return nil
}

// Chain is the host's claim to be a member of the volume. It is unverified.
func (f *Files) Chain() [][]byte { return f.welcome.GetChain() }

// HostIsReadOnly says that the host is read-only, so that another would serve better.
func (f *Files) HostIsReadOnly() bool { return f.welcome.GetLesser() }

// Done is closed when the visit is over.
func (f *Files) Done() <-chan struct{} { return f.ctx.Done() }

// Close ends the visit. The host closes the files that are still open.
func (f *Files) Close() { f.end(errOver) }

// call ends the visit if the host does not answer, since the call's outcome is then unknown.
func (f *Files) call(op api.Op, call *peerpb.FileCall) (*peerpb.FileReply, error) {
	timeout := queryTimeout
	if op.Changes() || op == api.OpSync || op >= api.OpRead && op != api.OpFileStat {
		timeout = changeTimeout
	}
	call.Visit, call.Op = f.welcome.GetVisit(), uint32(op)
	reply, err := f.link.Operate(f.ctx, timeout, call)
	// An on-demand host may answer that it cannot reach some content. The visit goes on then.
	if transport.IsRefusal(err) || errors.Is(err, api.ErrUnreachable) && !transport.IsAnswer(err) {
		f.end(err)
	}
	return reply, err
}

func statOf(reply *peerpb.FileReply, err error) (api.Stat, error) {
	if err != nil {
		return api.Stat{}, err
	}
	var d decoder
	stat := d.stat(reply.GetStat())
	return stat, d.Err
}

func done(_ *peerpb.FileReply, err error) error { return err }

// Watch implements api.Files.
func (f *Files) Watch(notice func([]api.Change)) (stop func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.watchers[&notice] = struct{}{}
	return func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		delete(f.watchers, &notice)
	}
}

// Lookup implements api.Files.
func (f *Files) Lookup(at api.Place) (api.Stat, error) {
	return statOf(f.call(api.OpLookup, &peerpb.FileCall{At: encodePlace(at)}))
}

// Stat implements api.Files.
func (f *Files) Stat(id api.ObjectID) (api.Stat, error) {
	return statOf(f.call(api.OpStat, &peerpb.FileCall{Object: api.EncodeStamp(id)}))
}

// ReadDir implements api.Files.
func (f *Files) ReadDir(dir api.ObjectID, after string, limit int) ([]api.Entry, error) {
	reply, err := f.call(api.OpReadDir, &peerpb.FileCall{Object: api.EncodeStamp(dir), Name: []byte(after), Size: int64(limit)})
	d := decoder{api.Decoder{Err: err}}
	var entries []api.Entry
	for _, e := range reply.GetEntries() {
		name := string(e.GetName())
		d.require(api.CheckName(name) == nil && name > after, "listing")
		entries, after = append(entries, api.Entry{Name: name, Stat: d.stat(e.GetStat())}), name
	}
	if d.Err != nil {
		return nil, d.Err
	}
	return entries, nil
}

// Create implements api.Files.
func (f *Files) Create(at api.Place, spec api.Spec) (api.Stat, error) {
	return statOf(f.call(api.OpCreate, &peerpb.FileCall{At: encodePlace(at), Spec: encodeSpec(spec)}))
}

// CreateFile implements api.Files.
func (f *Files) CreateFile(at api.Place, spec api.Spec) (api.File, api.Stat, error) {
	spec.Kind = api.KindFile
	reply, err := f.call(api.OpCreateFile, &peerpb.FileCall{At: encodePlace(at), Spec: encodeSpec(spec)})
	stat, err := statOf(reply, err)
	if err != nil {
		return nil, stat, err
	}
	return file{f, reply.GetHandle()}, stat, nil
}

// Open implements api.Files.
func (f *Files) Open(id api.ObjectID, generation api.Generation, access api.Access) (api.File, error) {
	reply, err := f.call(api.OpOpen, &peerpb.FileCall{Object: api.EncodeStamp(id), Generation: uint64(generation), Mode: uint32(access)})
	if err != nil {
		return nil, err
	}
	return file{f, reply.GetHandle()}, nil
}

// Link implements api.Files.
func (f *Files) Link(id api.ObjectID, at api.Place) (api.Stat, error) {
	return statOf(f.call(api.OpLink, &peerpb.FileCall{Object: api.EncodeStamp(id), At: encodePlace(at)}))
}

// Unlink implements api.Files.
func (f *Files) Unlink(at api.Place) error {
	return done(f.call(api.OpUnlink, &peerpb.FileCall{At: encodePlace(at)}))
}

// Rmdir implements api.Files.
func (f *Files) Rmdir(at api.Place) error {
	return done(f.call(api.OpRmdir, &peerpb.FileCall{At: encodePlace(at)}))
}

// Rename implements api.Files.
func (f *Files) Rename(from, to api.Place, mode api.RenameMode) error {
	return done(f.call(api.OpRename, &peerpb.FileCall{At: encodePlace(from), To: encodePlace(to), Mode: uint32(mode)}))
}

// SetAttr implements api.Files.
func (f *Files) SetAttr(id api.ObjectID, change api.AttrChange) (api.Stat, error) {
	return statOf(f.call(api.OpSetAttr, &peerpb.FileCall{Object: api.EncodeStamp(id), Change: encodeChange(change)}))
}

// Xattr implements api.Files.
func (f *Files) Xattr(id api.ObjectID, name string) ([]byte, error) {
	reply, err := f.call(api.OpXattr, &peerpb.FileCall{Object: api.EncodeStamp(id), Name: []byte(name)})
	return reply.GetData(), err
}

// ListXattrs implements api.Files.
func (f *Files) ListXattrs(id api.ObjectID) (names []string, err error) {
	reply, err := f.call(api.OpListXattrs, &peerpb.FileCall{Object: api.EncodeStamp(id)})
	for _, name := range reply.GetNames() {
		names = append(names, string(name))
	}
	return names, err
}

// SetXattr implements api.Files.
func (f *Files) SetXattr(id api.ObjectID, name string, value []byte, mode api.XattrMode) error {
	return done(f.call(api.OpSetXattr, &peerpb.FileCall{Object: api.EncodeStamp(id), Name: []byte(name), Data: value, Mode: uint32(mode)}))
}

// RemoveXattr implements api.Files.
func (f *Files) RemoveXattr(id api.ObjectID, name string) error {
	return done(f.call(api.OpRemoveXattr, &peerpb.FileCall{Object: api.EncodeStamp(id), Name: []byte(name)}))
}

// Sync implements api.Files.
func (f *Files) Sync() error { return done(f.call(api.OpSync, &peerpb.FileCall{})) }

// SyncFolder implements api.FolderSyncer.
func (f *Files) SyncFolder(id api.ObjectID) error {
	return done(f.call(api.OpSync, &peerpb.FileCall{Object: api.EncodeStamp(id)}))
}

// Space implements api.Files.
func (f *Files) Space() (api.Space, error) {
	reply, err := f.call(api.OpSpace, &peerpb.FileCall{})
	return api.Space{Total: reply.GetSize(), Free: reply.GetFree(), Objects: reply.GetObjects()}, err
}
