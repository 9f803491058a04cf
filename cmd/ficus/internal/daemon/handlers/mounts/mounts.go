// Package mounts handles the commands that create, mount and unmount volumes, and that copy
// trees into and out of them.
package mounts

import (
	"context"

	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/logical"
)

// MountHandler answers `ficus init`, `mount` and `unmount`.
type MountHandler struct{ Volumes *volumes.Set }

func (h MountHandler) Init(request *control.InitRequest, stream control.Control_InitServer) error {
	from := string(request.GetFrom())
	if from != "" {
		if err := checkOutside(h.Volumes.All(), from); err != nil {
			return err
		}
	}
	var vol *volumes.Volume
	err := h.Volumes.Arrange(func(set volumes.Locked) (err error) {
		if err = set.CheckMountDir(nil, string(request.GetDir()), request.GetAllowOther()); err == nil {
			vol, err = set.Create(&control.MountSetting{Dir: request.GetDir(), Mounted: true, AllowOther: request.GetAllowOther()})
		}
		return err
	})
	if err != nil || from == "" {
		return err
	}
	return importTree(stream.Context(), h.Volumes, from, volumes.Location{Volume: vol}, true, stream.Send)
}

func (h MountHandler) Mount(_ context.Context, request *control.MountRequest) (*control.Empty, error) {
	dir, allowOther := string(request.GetDir()), request.GetAllowOther()
	return &control.Empty{}, h.Volumes.Arrange(func(set volumes.Locked) error {
		vol, err := set.All().ToMount(dir, request.GetVolume())
		switch {
		case err != nil:
		case vol.MountDir() != dir:
			err = set.CheckMountDir(vol, dir, allowOther)
		case vol.Mounted() != nil && vol.MountSetting().GetAllowOther() == allowOther:
			return nil
		default:
			err = logical.Check(allowOther)
		}
		if err != nil {
			return err
		}
		if err := set.Unmount(vol); err != nil {
			return err
		}
		if err = set.Mount(vol, dir, allowOther); err != nil {
			set.Remount(vol)
		}
		return err
	})
}

func (h MountHandler) Unmount(_ context.Context, target *control.Target) (*control.Empty, error) {
	return &control.Empty{}, h.Volumes.Arrange(func(set volumes.Locked) error {
		at, err := set.All().LocateMount(target)
		if err != nil {
			return err
		}
		if err := set.Unmount(at.Volume); err != nil {
			return err
		}
		return set.KeepUnmounted(at.Volume)
	})
}
