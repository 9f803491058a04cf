// Package conflicts handles the commands that list, print and resolve conflicts, and that
// set automatic resolvers.
package conflicts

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
	"ficus/cmd/ficus/internal/daemon/rpc"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/reconcile/mesh"
	"ficus/reconcile/resolve"
	"ficus/vv"
)

// ConflictHandler answers `ficus conflicts`, `cat` and `resolve`.
type ConflictHandler struct {
	Volumes *volumes.Set
	Mesh    *mesh.Mesh
}

func (h ConflictHandler) Conflicts(target *control.Target, stream control.Control_ConflictsServer) error {
	scope, err := h.Volumes.ScopeWithGrafts(target)
	if err != nil {
		return err
	}
	for _, at := range scope {
		if err := at.Replica.Seal(); err != nil && !errors.Is(err, api.ErrNoSpace) {
			return err
		}
		at.RefreshMounts()
		_, stat, err := at.Find()
		if err != nil {
			return err
		}
		conflicts, err := at.Replica.Conflicts()
		if err != nil {
			return err
		}
		list, size := &control.ConflictList{Folder: stat.Kind == api.KindDir}, 0
		for i := range conflicts {
			c := &conflicts[i]
			// A file that lost its name to a folder is that folder's conflict too.
			if !at.Covers(c.Path) && (c.Kind != api.NameClash || !strings.HasPrefix(c.Path, at.Path+".conflict-")) {
				continue
			}
			mount, whole := at.FromMount(c.Path)
			c.Path = whole
			message := conflictOf(mount, c)
			if list.Conflicts, size = append(list.Conflicts, message), size+proto.Size(message); size >= rpc.BatchBytes {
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
		message.Versions = append(message.Versions, rpc.VersionOf(&c.Versions[i]))
	}
	return message
}

func (h ConflictHandler) Resolve(stream control.Control_ResolveServer) error {
	request, err := stream.Recv()
	if err != nil {
		return err
	}
	defer h.Volumes.BeginWrite()()
	at, err := h.Volumes.Locate(request.GetTarget())
	if err != nil {
		return err
	}
	resolution, err := resolutionOf(request)
	if err != nil {
		return err
	}
	err = at.Exclusively(func() error {
		if request.GetMerge() {
			return resolveByMerge(stream.Context(), at, resolution.Seen)
		}
		return resolveByChoice(at, resolution, request.GetData(), stream)
	})
	switch {
	case errors.Is(err, api.ErrNotFound):
		return fmt.Errorf("%q is no longer in conflict", at)
	case errors.Is(err, api.ErrStale):
		return fmt.Errorf("%q has a new version, so nothing was changed: %w", at, api.ErrConflict)
	case err != nil:
		return at.WrapError(err)
	}
	at.RefreshMounts()
	if err := at.Replica.Sync(); err != nil {
		return err
	}
	return stream.SendAndClose(&control.Empty{})
}

// resolveByChoice applies a resolution. It reads the new content, if any, from the rest of the stream.
func resolveByChoice(at volumes.Location, resolution api.Resolution, data []byte, stream control.Control_ResolveServer) (err error) {
	content := at.Replica.Content(api.Ref{})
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
	place, _, err := at.Replica.Find(at.Path)
	if err != nil {
		return err
	}
	return at.Replica.Resolve(place, resolution)
}

// resolveByMerge merges the versions cleanly, if the user has seen all of them.
func resolveByMerge(ctx context.Context, at volumes.Location, seen []vv.Stamp) error {
	conflict, err := at.Conflict()
	if err != nil {
		return err
	}
	if slices.ContainsFunc(conflict.IDs(), func(id vv.Stamp) bool { return !slices.Contains(seen, id) }) {
		return api.ErrStale
	}
	text, err := at.Resolver.MergeCleanly(ctx, conflict, resolve.Markers)
	if err != nil {
		return fmt.Errorf("cannot merge, as %w; nothing was changed", err)
	}
	return at.Resolver.ReplaceWith(conflict, text, "")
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
