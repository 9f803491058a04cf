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
		_, stat, findErr := at.Find()
		if findErr != nil && !volumes.IsMissing(findErr) {
			return findErr
		}
		conflicts, err := conflictsAbout(at)
		if err != nil {
			return err
		} else if len(conflicts) == 0 && findErr != nil {
			return findErr // only another side of a unit can have what is missing here
		}
		err = sendInBatches(conflicts, func(batch []*control.Conflict) error {
			return stream.Send(&control.ConflictList{Conflicts: batch, Folder: stat.Kind == api.KindDir})
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// conflictsAbout lists the conflicts at or below a location, and those of the units that it is a part of.
func conflictsAbout(at volumes.Location) (messages []*control.Conflict, err error) {
	conflicts, err := at.Replica.Conflicts()
	for i := range conflicts {
		c := &conflicts[i]
		// A file that lost its name to a folder is that folder's conflict too.
		below := at.Covers(c.Path) || c.Kind == api.NameClash && strings.HasPrefix(c.Path, at.Path+".conflict-")
		if below || at.IsPartOf(c) {
			message := conflictOf(at, c)
			message.Encloses, messages = !below, append(messages, message)
		}
	}
	return messages, err
}

// sendInBatches sends at least one batch, even if that is empty.
func sendInBatches[M proto.Message](messages []M, send func([]M) error) error {
	first, size := 0, 0
	for i, message := range messages {
		if size += proto.Size(message); size >= rpc.BatchBytes {
			if err := send(messages[first : i+1]); err != nil {
				return err
			}
			first, size = i+1, 0
		}
	}
	return send(messages[first:])
}

func conflictOf(at volumes.Location, c *api.Conflict) *control.Conflict {
	mount, path := at.FromMount(c.Path)
	message := &control.Conflict{Mount: []byte(mount), Path: []byte(path), Kind: string(c.Kind)}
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
	if err != nil {
		return explain(at, err)
	}
	at.RefreshMounts()
	if err := at.Replica.Sync(); err != nil {
		return err
	}
	return stream.SendAndClose(&control.Empty{})
}

// explain words an error about a conflict that the user has seen before.
func explain(at volumes.Location, err error) error {
	switch {
	case errors.Is(err, api.ErrNotFound):
		return rpc.Error(api.ErrNotFound, fmt.Sprintf("%q is no longer in conflict", at))
	case errors.Is(err, api.ErrStale):
		return fmt.Errorf("%q has a new version, so nothing was changed: %w", at, api.ErrConflict)
	}
	return at.WrapError(err)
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
	conflict, err := at.Conflict()
	if err != nil {
		return err
	}
	if conflict.Kind != api.UnitConflict && resolution.Action == api.Take && resolution.Version.IsZero() {
		return api.ErrStale // it was a unit's conflict when the user saw it
	}
	return at.Replica.Resolve(conflict.Place, resolution)
}

// resolveByMerge merges the versions cleanly, if the user has seen all of them.
func resolveByMerge(ctx context.Context, at volumes.Location, seen []vv.Stamp) error {
	conflict, err := at.Conflict()
	if err != nil {
		return err
	}
	if conflict.Kind == api.UnitConflict {
		return errWholeFolder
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
	if resolution.Action == api.Take && request.GetVersion() != "" {
		resolution.Version, err = vv.ParseStamp(request.GetVersion())
	}
	return resolution, err
}
