package conflicts

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/rpc"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/physical"
	"ficus/reconcile"
	"ficus/reconcile/resolve"
	"ficus/volume"
	"ficus/vv"
)

func (h ConflictHandler) Cat(request *control.CatRequest, stream control.Control_CatServer) error {
	at, err := h.Volumes.Locate(request.GetTarget())
	if err != nil {
		return err
	}
	if request.GetBase() || request.GetMerged() {
		return catBaseOrMerge(at, request.GetBase(), stream)
	}
	if len(request.GetFrom()) > 0 {
		return h.catFrom(at, request, stream)
	}
	version, err := findVersion(at, request.GetVersion())
	if err != nil {
		return err
	}
	return sendVersion(at, version, request, stream, at.Replica.Content)
}

// catBaseOrMerge sends a conflict's merge base, or else its merge with markers.
func catBaseOrMerge(at volumes.Location, base bool, stream control.Control_CatServer) error {
	conflict, err := at.Conflict()
	switch {
	case errors.Is(err, api.ErrNotFound):
		return fmt.Errorf("%q is not in conflict", at)
	case err != nil:
		return at.WrapError(err)
	case conflict.Kind == api.UnitConflict:
		return at.WrapError(errWholeFolder)
	}
	var result resolve.Merged
	if base {
		result.Text, err = at.Resolver.Base(stream.Context(), conflict)
	} else {
		result, err = at.Resolver.Merge(stream.Context(), conflict, resolve.Markers)
	}
	if err != nil {
		return err
	}
	for piece := range slices.Chunk(result.Text, rpc.BatchBytes) {
		if err := stream.Send(&control.Data{Data: piece}); err != nil {
			return err
		}
	}
	return nil
}

// catFrom sends the version that one member shows, or one that is known here, reading only
// from that member's store.
func (h ConflictHandler) catFrom(at volumes.Location, request *control.CatRequest, stream control.Control_CatServer) error {
	node, err := volume.Find(at.Replica, string(request.GetFrom()))
	if err != nil {
		return fmt.Errorf("%w; `ficus peers` lists the members", err)
	}
	var version api.Version
	local := node.ID == at.Replica.Self()
	if local || request.GetVersion() != "" {
		if version, err = findVersion(at, request.GetVersion()); err != nil {
			return err
		}
	}
	send := func(fetch physical.Fetch) error {
		return sendVersion(at, version, request, stream, func(data api.Ref) *physical.Content { return at.Replica.ContentFrom(data, fetch) })
	}
	var linkErr error
	if local {
		err = send(nil)
	} else {
		err = h.Mesh.With(stream.Context(), at.Replica.Volume(), node.ID, func(ctx context.Context, peer api.Peer) (err error) {
			if version.Kind == 0 {
				version, err = reconcile.Shown(ctx, peer, at.Path)
			}
			if err != nil {
				return err
			} else if version.Kind == 0 {
				return fmt.Errorf("it shows no file at %q", at)
			}
			if err = send(peer.Fetch); errors.Is(err, api.ErrAbsent) {
				// An empty fetch tells a broken link from missing content.
				linkErr = peer.Fetch(ctx, nil, func(api.BlobID, []byte) error { return nil })
			}
			return err
		})
	}
	switch {
	case linkErr != nil:
		return fmt.Errorf("%q: %w", node.Name, linkErr)
	case errors.Is(err, api.ErrAbsent):
		return fmt.Errorf("%q does not store %q; `ficus where` says who does", node.Name, at)
	case err != nil:
		return fmt.Errorf("%q: %w", node.Name, err)
	}
	return nil
}

// findVersion finds a current or earlier version at a location. An empty id means the one shown.
func findVersion(at volumes.Location, id string) (found api.Version, err error) {
	var stamp vv.Stamp
	if id != "" {
		if stamp, err = vv.ParseStamp(id); err != nil {
			return found, fmt.Errorf("%w; `ficus conflicts` and `ficus history` list them", err)
		}
	}
	place, stat, err := at.Find()
	var versions []api.Version
	if err == nil && stat.Kind != api.KindDir {
		versions, err = at.Replica.Versions(place)
	}
	for _, version := range versions {
		if version.Content.Stamp == stamp || id == "" && version.Shown {
			return version, nil
		}
	}
	if version, found, err := versionOnSide(at, stamp); found {
		return version, err
	}
	if id == "" || err != nil && !errors.Is(err, api.ErrNotFound) {
		return api.Version{Kind: stat.Kind}, err
	}
	old, err := at.Replica.Recall(stamp)
	if !old.IsEmpty() {
		found = api.Version{Object: old.ID, Kind: old.Kind, Content: old.Contents[0]}
	} else if err == nil {
		// It may have been renamed, and still be current at another path.
		var history []physical.Revision
		history, err = at.Replica.History(at.Path)
		if i := slices.IndexFunc(history, func(r physical.Revision) bool { return r.Content.Stamp == stamp }); i >= 0 {
			found = history[i].Version
		}
	}
	if err == nil && found.Kind == 0 {
		err = fmt.Errorf("%q has no version %s here; `ficus conflicts` and `ficus history` list them", at, id)
	}
	return found, err
}

// sendVersion sends a version's content, if it has any.
func sendVersion(at volumes.Location, version api.Version, request *control.CatRequest, stream control.Control_CatServer, open func(api.Ref) *physical.Content) error {
	switch {
	case version.Deleted:
		return fmt.Errorf("version %s of %q is its removal, and has no content", request.GetVersion(), at)
	case version.Kind == api.KindSymlink:
		return stream.Send(&control.Data{Data: []byte(version.Content.Target)})
	case version.Kind != api.KindFile:
		return fmt.Errorf("%q is a %s, and has no content", at, rpc.TypeNames[version.Kind])
	}
	return sendFile(at, &version.Content, stream, open)
}

// sendFile sends a file's bytes. A database is sent with its journal or WAL applied, because
// its own bytes may lack commits or be torn.
func sendFile(at volumes.Location, version *api.Content, stream control.Control_CatServer, open func(api.Ref) *physical.Content) error {
	var contents []*physical.Content
	defer func() {
		for _, content := range contents {
			content.Close()
		}
	}()
	whole, err := physical.RecoveredDatabase(version, func(data api.Ref) *io.SectionReader {
		contents = append(contents, open(data))
		return io.NewSectionReader(contents[len(contents)-1], 0, data.Size)
	}, func(name string) bool {
		place, _, err := at.Find()
		if err == nil {
			_, err = at.Replica.Lookup(api.Place{Parent: place.Parent, Name: name})
		}
		return err == nil
	})
	if err != nil {
		return fmt.Errorf("%q: %w", at, err)
	}
	return sendBytes(at, whole, stream)
}

func sendBytes(at volumes.Location, whole *io.SectionReader, stream control.Control_CatServer) error {
	for offset := int64(0); offset < whole.Size(); offset += rpc.BatchBytes {
		data := make([]byte, min(rpc.BatchBytes, whole.Size()-offset))
		if _, err := whole.ReadAt(data, offset); err != nil && !errors.Is(err, io.EOF) {
			return fmt.Errorf("read %q: %w", at, err)
		}
		if err := stream.Send(&control.Data{Data: data}); err != nil {
			return err
		}
	}
	return nil
}
