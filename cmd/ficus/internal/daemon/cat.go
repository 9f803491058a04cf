package daemon

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/physical"
	"ficus/vv"
)

func (d *daemon) Cat(request *control.CatRequest, stream control.Control_CatServer) error {
	at, err := d.locate(request.GetTarget())
	if err != nil {
		return err
	}
	version, err := at.version(request.GetVersion())
	switch {
	case err != nil:
		return err
	case version.Deleted:
		return fmt.Errorf("version %s of %q is its removal, and has no content", request.GetVersion(), at)
	case version.Kind == api.KindSymlink:
		return stream.Send(&control.Data{Data: []byte(version.Content.Target)})
	case version.Kind != api.KindFile:
		return fmt.Errorf("%q is a %s, and has no content", at, typeNames[version.Kind])
	}
	content := at.replica.Content(version.Content.Data)
	defer content.Close()
	for offset, size := int64(0), version.Content.Data.Size; offset < size; offset += batchBytes {
		data := make([]byte, min(batchBytes, size-offset))
		if _, err := content.ReadAt(data, offset); err != nil && !errors.Is(err, io.EOF) {
			return fmt.Errorf("read %q: %w", at, err)
		}
		if err := stream.Send(&control.Data{Data: data}); err != nil {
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
	place, stat, err := l.walk()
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
