package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/logical"
)

// ErrHasFiles says that mounting at a folder would hide what is in it.
var ErrHasFiles = errors.New("has files, which a mount would hide")

// CheckMountPoint says why nothing can be mounted at dir, which need not exist.
func CheckMountPoint(dir string) error {
	if info, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	} else if !info.IsDir() {
		return fmt.Errorf("%q is not a folder", dir)
	}
	folder, err := os.Open(dir)
	if err != nil {
		return err
	}
	names, err := folder.Readdirnames(1)
	if errors.Is(err, io.EOF) {
		err = nil
	} else if len(names) > 0 {
		err = fmt.Errorf("%q %w", dir, ErrHasFiles)
	}
	return errors.Join(err, folder.Close())
}

// CheckMountDir says why a volume, which is new if s is nil, cannot have its mount at dir.
func (d *daemon) CheckMountDir(vol *Volume, dir string, allowOther bool) error {
	overlaps := func(other string) bool {
		_, below := within(other, dir)
		_, above := within(dir, other)
		return below || above
	}
	for _, other := range d.All() {
		switch {
		case other != vol && other.dir() == dir:
			return fmt.Errorf("%q holds a volume already; `ficus mount` mounts it, and `ficus leave` drops it", dir)
		case other != vol && overlaps(other.dir()):
			return fmt.Errorf("%q would be inside or around the volume at %q; choose a folder beside it", dir, other.dir())
		}
	}
	if err := logical.Check(allowOther); err != nil {
		return err
	}
	if err := logical.ClearStale(dir); err != nil {
		return err
	}
	if err := CheckMountPoint(dir); err != nil {
		return err
	}
	if overlaps(d.Home) {
		return fmt.Errorf("%q is in the daemon's own folder; choose one outside %q", dir, d.Home)
	}
	return nil
}

// attach mounts a volume, and notes that it is to be mounted from now on.
func (d *daemon) attach(vol *Volume, dir string, allowOther bool) error {
	if err := d.CheckMountDir(vol, dir, allowOther); err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	var files api.Files = vol.volume.Namespace()
	if d.Metrics != "" {
		files = vol.meter.Wrap(files)
	}
	mount, err := logical.New(dir, files, logical.Options{AllowOther: allowOther, Log: d.Logger})
	if err != nil {
		return err
	}
	if err := vol.save(&control.MountSetting{Dir: []byte(dir), Mounted: true, AllowOther: allowOther}); err != nil {
		return errors.Join(err, mount.Detach())
	}
	vol.mount.Store(mount)
	vol.background.wake()
	vol.mountErr.Store(nil)
	return nil
}

// remount restores a mount. One that fails must not keep the others away.
func (d *daemon) remount(vol *Volume) {
	if setting := vol.setting.Load(); setting.GetMounted() {
		if err := d.attach(vol, vol.dir(), setting.GetAllowOther()); err != nil {
			vol.mountErr.Store(&err)
			d.Logger.Error("cannot mount", "dir", vol.dir(), "error", err)
		}
	}
}

// Unmount unmounts a volume for now, without changing what is to be.
func (v *Volume) Unmount() error {
	if mount := v.mount.Load(); mount != nil {
		if err := mount.Unmount(); err != nil {
			return err
		}
	}
	v.mount.Store(nil)
	return errors.Join(v.replica.Seal(), v.replica.Sync())
}

func (d *daemon) Mount(_ context.Context, request *control.MountRequest) (*control.Empty, error) {
	d.arrangeMu.Lock()
	defer d.arrangeMu.Unlock()
	dir := string(request.GetDir())
	vol, err := d.volumeToMount(dir, request.GetVolume())
	if err != nil {
		return nil, err
	}
	if vol.mounted() != nil && vol.dir() == dir && vol.setting.Load().GetAllowOther() == request.GetAllowOther() {
		return &control.Empty{}, nil
	}
	if vol.dir() != dir {
		err = d.CheckMountDir(vol, dir, request.GetAllowOther())
	} else {
		err = logical.Check(request.GetAllowOther())
	}
	if err != nil {
		return nil, err
	}
	if err := vol.Unmount(); err != nil {
		return nil, err
	}
	if err := d.attach(vol, dir, request.GetAllowOther()); err != nil {
		d.remount(vol)
		return nil, err
	}
	return &control.Empty{}, nil
}

func (d *daemon) volumeToMount(dir, volume string) (*Volume, error) {
	var matches []*Volume
	for _, vol := range d.All() {
		if volume == "" && vol.dir() == dir || volume != "" && strings.HasPrefix(vol.replica.Volume().String(), volume) {
			matches = append(matches, vol)
		}
	}
	switch {
	case len(matches) == 1:
		return matches[0], nil
	case volume != "":
		return nil, fmt.Errorf("%d volumes have an id that starts with %q; `ficus status` lists them", len(matches), volume)
	}
	return nil, fmt.Errorf("no volume is known at %q; make one with `ficus init`, or move one there with `ficus mount --volume ID`", dir)
}

func (d *daemon) Unmount(_ context.Context, target *control.Target) (*control.Empty, error) {
	d.arrangeMu.Lock()
	defer d.arrangeMu.Unlock()
	at, err := locateMount(d.All(), target)
	if err != nil {
		return nil, err
	}
	if err := at.Unmount(); err != nil {
		return nil, err
	}
	return &control.Empty{}, at.save(&control.MountSetting{Dir: []byte(at.dir())})
}
