package daemon

import (
	"errors"
	"fmt"
	"slices"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/physical"
	"ficus/reconcile/resolve"
	"ficus/vv"
)

func (d *daemon) Cat(request *control.CatRequest, stream control.Control_CatServer) error {
	at, err := d.locate(request.GetTarget())
	if err != nil {
		return err
	}
	if request.GetBase() || request.GetMerged() {
		return catDerived(at, request.GetBase(), stream)
	}
	if len(request.GetFrom()) > 0 {
		return d.catFrom(at, request, stream)
	}
	version, err := at.version(request.GetVersion())
	if err != nil {
		return err
	}
	return at.send(version, request, stream, at.replica.Content)
}

// send prints a version, if it has content.
func (l location) send(version api.Version, request *control.CatRequest, stream control.Control_CatServer, open func(api.Ref) *physical.Content) error {
	switch {
	case version.Deleted:
		return fmt.Errorf("version %s of %q is its removal, and has no content", request.GetVersion(), l)
	case version.Kind == api.KindSymlink:
		return stream.Send(&control.Data{Data: []byte(version.Content.Target)})
	case version.Kind != api.KindFile:
		return fmt.Errorf("%q is a %s, and has no content", l, typeNames[version.Kind])
	}
	return l.print(&version.Content, stream, open)
}

// catDerived sends a conflict's base, or else its merge.
func catDerived(at location, base bool, stream control.Control_CatServer) error {
	conflict, err := at.conflict()
	if errors.Is(err, api.ErrNotFound) {
		return fmt.Errorf("%q is not in conflict", at)
	} else if err != nil {
		return at.WrapError(err)
	}
	var result resolve.Merged
	if base {
		result.Text, err = at.resolver.Base(stream.Context(), conflict)
	} else {
		result, err = at.resolver.Merge(stream.Context(), conflict, resolve.Markers)
	}
	if err != nil {
		return err
	}
	for piece := range slices.Chunk(result.Text, batchBytes) {
		if err := stream.Send(&control.Data{Data: piece}); err != nil {
			return err
		}
	}
	return nil
}

// version finds one version at a location, now or in history. Without an id it
// is the one shown.
func (l location) version(id string) (found api.Version, err error) {
	var stamp vv.Stamp
	if id != "" {
		if stamp, err = vv.ParseStamp(id); err != nil {
			return found, fmt.Errorf("%w; `ficus conflicts` and `ficus history` list them", err)
		}
	}
	place, stat, err := l.Find()
	var versions []api.Version
	if err == nil && stat.Kind != api.KindDir {
		versions, err = l.replica.Versions(place)
	}
	for _, version := range versions {
		if version.Content.Stamp == stamp || id == "" && version.Shown {
			return version, nil
		}
	}
	if id == "" || err != nil && !errors.Is(err, api.ErrNotFound) {
		return api.Version{Kind: stat.Kind}, err
	}
	old, err := l.replica.Recall(stamp)
	if !old.IsEmpty() {
		found = api.Version{Object: old.ID, Kind: old.Kind, Content: old.Contents[0]}
	} else if err == nil {
		// It may have left the path by a rename, and stand elsewhere.
		var history []physical.Revision
		history, err = l.replica.History(l.path)
		if i := slices.IndexFunc(history, func(r physical.Revision) bool { return r.Content.Stamp == stamp }); i >= 0 {
			found = history[i].Version
		}
	}
	if err == nil && found.Kind == 0 {
		err = fmt.Errorf("%q has no version %s here; `ficus conflicts` and `ficus history` list them", l, id)
	}
	return found, err
}
