package conflicts

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"ficus/api"
	"ficus/api/pb"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/rpc"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/vv"
)

// This file lists and reads the sides of a unit's conflict.

var errWholeFolder = fmt.Errorf("a folder has no lines to merge; `ficus diff` lists how its sides differ, and %w", api.ErrConflict)

func (h ConflictHandler) ListSide(request *control.ListSideRequest, stream control.Control_ListSideServer) error {
	at, err := h.Volumes.Locate(request.GetTarget())
	if err != nil {
		return err
	}
	var side vv.Stamp
	if request.GetSide() != "" {
		if side, err = vv.ParseStamp(request.GetSide()); err != nil {
			return err
		}
	}
	entries, err := compareWithShown(at, side, request.GetAll())
	if err != nil {
		return explain(at, err)
	}
	return sendInBatches(entries, func(batch []*control.SideEntry) error {
		return stream.Send(&control.SideListing{Root: []byte(at.Dir()), Entries: batch})
	})
}

// compareWithShown lists, in the order of their paths, the entries in which a side differs from the
// one shown, or all.
func compareWithShown(at volumes.Location, side vv.Stamp, all bool) (list []*control.SideEntry, err error) {
	conflict, err := at.Conflict()
	if err != nil {
		return nil, err
	}
	theirs, err := at.Replica.UnitSide(conflict.Place, side, all)
	mine := theirs
	if err == nil && !side.IsZero() {
		mine, err = at.Replica.UnitSide(conflict.Place, vv.Stamp{}, all)
	}
	for i := range theirs {
		switch entry, shown := &theirs[i], entryAt(mine, theirs[i].Path); {
		case shown == nil:
			list = append(list, sideEntryOf(entry, control.SideEntry_ADDED))
		case !entry.Same(shown):
			list = append(list, sideEntryOf(entry, control.SideEntry_CHANGED))
		case all:
			list = append(list, sideEntryOf(entry, control.SideEntry_SAME))
		}
	}
	for i := range mine {
		if entryAt(theirs, mine[i].Path) == nil {
			list = append(list, sideEntryOf(&mine[i], control.SideEntry_REMOVED))
		}
	}
	slices.SortFunc(list, func(a, b *control.SideEntry) int { return slices.Compare(a.GetPath(), b.GetPath()) })
	return list, err
}

// entryAt searches what UnitSide has listed. It returns nil if there is none.
func entryAt(entries []api.UnitEntry, path string) *api.UnitEntry {
	if i, found := slices.BinarySearchFunc(entries, path, func(e api.UnitEntry, path string) int { return strings.Compare(e.Path, path) }); found {
		return &entries[i]
	}
	return nil
}

func sideEntryOf(e *api.UnitEntry, change control.SideEntry_Change) *control.SideEntry {
	data := e.Content.Data
	return &control.SideEntry{
		Path: []byte(e.Path), Change: change, Type: rpc.TypeNames[e.Kind], Mode: uint32(e.Mode), Link: []byte(e.Content.Target),
		Content: &pb.Ref{Hash: data.Hash[:], Level: uint32(data.Level), Size: data.Size},
	}
}

// ReadSide reads by content and not by path, since each lookup in a side costs as much as listing it.
func (h ConflictHandler) ReadSide(request *control.ReadSideRequest, stream control.Control_ReadSideServer) error {
	at, err := h.Volumes.Locate(request.GetTarget())
	if err != nil {
		return err
	}
	data := api.Ref{BlobID: api.BlobID{Level: api.Level(request.GetContent().GetLevel())}, Size: request.GetContent().GetSize()}
	copy(data.Hash[:], request.GetContent().GetHash())
	content := at.Replica.Content(data)
	defer content.Close()
	return sendBytes(at, io.NewSectionReader(content, 0, data.Size), stream)
}

// versionOnSide returns the file at a location as one side of a unit has it. It is not found if no side has that id.
func versionOnSide(at volumes.Location, side vv.Stamp) (version api.Version, found bool, err error) {
	if side.IsZero() {
		return version, false, nil
	}
	conflicts, err := at.Replica.Conflicts()
	i := slices.IndexFunc(conflicts, func(c api.Conflict) bool { return c.Kind == api.UnitConflict && slices.Contains(c.IDs(), side) })
	if i < 0 {
		return version, false, err
	}
	entries, err := at.Replica.UnitSide(conflicts[i].Place, side, true)
	entry := entryAt(entries, at.Path)
	if entry == nil {
		return version, true, cmp.Or(err, fmt.Errorf("side %s has no %q; `ficus diff` lists how the sides differ", side, at))
	}
	return api.Version{Object: entry.Object, Kind: entry.Kind, Content: entry.Content}, true, nil
}
