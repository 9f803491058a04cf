package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/reconcile/resolve"
	"ficus/vv"
)

var typeNames = map[api.Kind]string{
	api.KindFile: "file", api.KindDir: "folder", api.KindSymlink: "symlink", api.KindFIFO: "fifo",
	api.KindSocket: "socket", api.KindCharDevice: "device", api.KindBlockDevice: "device", api.KindGraft: "graft point",
}

func (d *daemon) Conflicts(target *control.Target, stream control.Control_ConflictsServer) error {
	scope, err := d.ScopeWithGrafts(target)
	if err != nil {
		return err
	}
	for _, at := range scope {
		if err := at.replica.Seal(); err != nil && !errors.Is(err, api.ErrNoSpace) {
			return err
		}
		at.RefreshMounts()
		_, stat, err := at.Find()
		if err != nil {
			return err
		}
		conflicts, err := at.replica.Conflicts()
		if err != nil {
			return err
		}
		list, size := &control.ConflictList{Folder: stat.Kind == api.KindDir}, 0
		for i := range conflicts {
			c := &conflicts[i]
			// A file that lost its name to a folder is that folder's conflict too.
			if !at.covers(c.Path) && (c.Kind != api.NameClash || !strings.HasPrefix(c.Path, at.path+".conflict-")) {
				continue
			}
			mount, whole := at.fromMount(c.Path)
			c.Path = whole
			message := conflictOf(mount, c)
			if list.Conflicts, size = append(list.Conflicts, message), size+proto.Size(message); size >= batchBytes {
				if err := stream.Send(list); err != nil {
					return err
				}
				list, size = &control.ConflictList{Folder: list.GetFolder()}, 0
			}
		}
		if err := stream.Send(list); err != nil {
			return err
		}
	}
	return nil
}

func conflictOf(mount string, c *api.Conflict) *control.Conflict {
	message := &control.Conflict{Mount: []byte(mount), Path: []byte(c.Path), Kind: string(c.Kind)}
	for i := range c.Versions {
		message.Versions = append(message.Versions, versionOf(&c.Versions[i]))
	}
	return message
}

func versionOf(v *api.Version) *control.Version {
	return &control.Version{
		Id: v.Content.Stamp.String(), Node: []byte(v.Node), Size: v.Content.Data.Size + int64(len(v.Content.Target)),
		Mtime: int64(v.Content.Mtime), Deleted: v.Deleted, Shown: v.Shown, Type: typeNames[v.Kind],
	}
}

func (d *daemon) Resolve(stream control.Control_ResolveServer) error {
	request, err := stream.Recv()
	if err != nil {
		return err
	}
	d.writeMu.RLock()
	defer d.writeMu.RUnlock()
	at, err := d.locate(request.GetTarget())
	if err != nil {
		return err
	}
	resolution, err := resolutionOf(request)
	if err != nil {
		return err
	}
	err = at.exclusively(func() error {
		if request.GetMerge() {
			return at.merge(stream.Context(), resolution.Seen)
		}
		return at.resolve(resolution, request.GetData(), stream)
	})
	switch {
	case errors.Is(err, api.ErrNotFound):
		return fmt.Errorf("%q is no longer in conflict", at)
	case errors.Is(err, api.ErrStale):
		return fmt.Errorf("%q has a new version, so nothing was changed: %w", at, api.ErrConflict)
	case err != nil:
		return fmt.Errorf("%q: %w", at, err)
	}
	at.RefreshMounts()
	if err := at.replica.Sync(); err != nil {
		return err
	}
	return stream.SendAndClose(&control.Empty{})
}

// resolve takes the bytes to put in place, if any, from the rest of the stream.
func (l location) resolve(resolution api.Resolution, data []byte, stream control.Control_ResolveServer) (err error) {
	content := l.replica.Content(api.Ref{})
	defer content.Close()
	var size int64
	for err == nil {
		if _, err := content.WriteAt(data, size); err != nil {
			return err
		}
		size += int64(len(data))
		var more *control.ResolveRequest
		more, err = stream.Recv()
		data = more.GetData()
	}
	if !errors.Is(err, io.EOF) {
		return err
	}
	if resolution.Data, err = content.Seal(size); err != nil {
		return err
	}
	place, _, err := l.replica.Find(l.path)
	if err != nil {
		return err
	}
	return l.replica.Resolve(place, resolution)
}

func (l location) conflict() (*api.Conflict, error) {
	place, _, err := l.replica.Find(l.path)
	if err != nil {
		return nil, err
	}
	conflict, err := l.replica.Conflict(place)
	return &conflict, err
}

// merge settles the conflict by a clean merge, if it has just the versions seen.
func (l location) merge(ctx context.Context, seen []vv.Stamp) error {
	conflict, err := l.conflict()
	if err != nil {
		return err
	}
	if slices.ContainsFunc(conflict.IDs(), func(id vv.Stamp) bool { return !slices.Contains(seen, id) }) {
		return api.ErrStale
	}
	text, err := l.resolver.MergeCleanly(ctx, conflict, resolve.Markers)
	if err != nil {
		return fmt.Errorf("cannot merge, as %w; nothing was changed", err)
	}
	return l.resolver.Settle(conflict, text, "")
}

func resolutionOf(request *control.ResolveRequest) (resolution api.Resolution, err error) {
	resolution.Action = api.Action(request.GetAction())
	for _, id := range request.GetSeen() {
		stamp, err := vv.ParseStamp(id)
		if err != nil {
			return resolution, err
		}
		resolution.Seen = append(resolution.Seen, stamp)
	}
	if resolution.Action == api.Take && !request.GetMerge() {
		resolution.Version, err = vv.ParseStamp(request.GetVersion())
	}
	return resolution, err
}
