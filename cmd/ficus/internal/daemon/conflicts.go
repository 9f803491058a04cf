package daemon

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/vv"
)

var typeNames = map[api.Kind]string{
	api.KindFile: "file", api.KindDir: "folder", api.KindSymlink: "symlink", api.KindFIFO: "fifo",
	api.KindSocket: "socket", api.KindCharDevice: "device", api.KindBlockDevice: "device",
}

func (d *daemon) Conflicts(target *control.Target, stream control.Control_ConflictsServer) error {
	scope, err := d.scope(target)
	if err != nil {
		return err
	}
	for _, at := range scope {
		if err := at.replica.Seal(); err != nil && !errors.Is(err, api.ErrNoSpace) {
			return err
		}
		at.shown()
		_, stat, err := at.walk()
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
			message := conflictOf(at.dir(), c)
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
	at, err := d.locate(request.GetTarget())
	if err != nil {
		return err
	}
	resolution, err := resolutionOf(request)
	if err != nil {
		return err
	}
	content := at.replica.Content(api.Ref{})
	defer content.Close()
	var size int64
	for ; err == nil; request, err = stream.Recv() {
		n, err := content.WriteAt(request.GetData(), size)
		if size += int64(n); err != nil {
			return err
		}
	}
	if !errors.Is(err, io.EOF) {
		return err
	}
	if resolution.Data, err = content.Seal(size); err != nil {
		return err
	}
	place, _, err := at.walk()
	if err != nil {
		return err
	}
	switch err := at.replica.Resolve(place, resolution); {
	case errors.Is(err, api.ErrNotFound):
		return fmt.Errorf("%q is no longer in conflict", at)
	case errors.Is(err, api.ErrStale):
		return fmt.Errorf("%q has a new version, so nothing was changed: %w", at, api.ErrConflict)
	case err != nil:
		return fmt.Errorf("%q: %w", at, err)
	}
	at.shown()
	if err := at.replica.Sync(); err != nil {
		return err
	}
	return stream.SendAndClose(&control.Empty{})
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
	if resolution.Action == api.Take {
		resolution.Version, err = vv.ParseStamp(request.GetVersion())
	}
	return resolution, err
}
