package volumes

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
	"ficus/logical"
	"ficus/physical"
)

// ErrHasFiles means that mounting at a folder would hide what is in it.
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

// CheckMountDir says why a volume cannot be mounted at dir. For a new volume, vol is nil.
func (s Locked) CheckMountDir(vol *Volume, dir string, allowOther bool) error {
	overlaps := func(other string) bool {
		_, below := Within(other, dir)
		_, above := Within(dir, other)
		return below || above
	}
	for _, other := range s.All() {
		switch {
		case other != vol && other.MountDir() == dir:
			return fmt.Errorf("%q holds a volume already; `ficus mount` mounts it, and `ficus leave` drops it", dir)
		case other != vol && overlaps(other.MountDir()):
			return fmt.Errorf("%q would be inside or around the volume at %q; choose a folder beside it", dir, other.MountDir())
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
	if overlaps(s.Home) {
		return fmt.Errorf("%q is in the daemon's own folder; choose one outside %q", dir, s.Home)
	}
	return nil
}

// Mount mounts a volume, and records that it is to be mounted at every start.
func (s Locked) Mount(vol *Volume, dir string, allowOther bool) error {
	if err := s.CheckMountDir(vol, dir, allowOther); err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	var files api.Files = vol.Graft.Namespace()
	if s.Measure {
		files = vol.Meter.Wrap(files)
	}
	mount, err := logical.New(dir, files, logical.Options{AllowOther: allowOther, Log: s.Logger})
	if err != nil {
		return err
	}
	if err := vol.save(&control.MountSetting{Dir: []byte(dir), Mounted: true, AllowOther: allowOther}); err != nil {
		return errors.Join(err, mount.Detach())
	}
	vol.mount.Store(mount)
	vol.Wake()
	vol.mountErr.Store(nil)
	return nil
}

// Remount restores a volume's recorded mount. A failure is only noted, so that other volumes still mount.
func (s Locked) Remount(vol *Volume) {
	if setting := vol.setting.Load(); setting.GetMounted() {
		if err := s.Mount(vol, vol.MountDir(), setting.GetAllowOther()); err != nil {
			vol.mountErr.Store(&err)
			s.Logger.Error("cannot mount", "dir", vol.MountDir(), "error", err)
		}
	}
}

// Unmount unmounts a volume, but leaves its recorded mount for Remount.
func (Locked) Unmount(v *Volume) error {
	if mount := v.mount.Load(); mount != nil {
		if err := mount.Unmount(); err != nil {
			return err
		}
	}
	v.mount.Store(nil)
	return errors.Join(v.Replica.Seal(), v.Replica.Sync())
}

// KeepUnmounted records that a volume is no longer to be mounted at start.
func (Locked) KeepUnmounted(v *Volume) error {
	return v.save(&control.MountSetting{Dir: []byte(v.MountDir())})
}

// MountSetting says where and how the volume is to be mounted.
func (v *Volume) MountSetting() *control.MountSetting { return v.setting.Load() }

// MountDir is the volume's own mount point. It is empty for a volume that is only grafted.
func (v *Volume) MountDir() string { return string(v.MountSetting().GetDir()) }

// MountError returns why the last attempt to mount failed, or nil.
func (v *Volume) MountError() error { return *cmp.Or(v.mountErr.Load(), new(error)) }

// Mounted returns the live mount, or nil.
func (v *Volume) Mounted() *logical.Mount {
	mount := v.mount.Load()
	if mount == nil {
		return nil
	}
	select {
	case <-mount.Done():
		return nil
	default:
		return mount
	}
}

// DisplayDir names a volume for people: by its own mount, or by the graft point where it was last found.
func (v *Volume) DisplayDir() string {
	if site := v.grafted.Load(); v.MountDir() == "" && site != nil {
		return site.dir()
	}
	return v.MountDir()
}

// Visible reports whether programs can reach the volume at its DisplayDir.
func (v *Volume) Visible() bool {
	site := v.grafted.Load()
	return v.Mounted() != nil || v.MountDir() == "" && site != nil && site.Mount.Mounted() != nil
}

func saveMount(replica *physical.Replica, setting *control.MountSetting) error {
	value, err := proto.Marshal(setting)
	if err != nil {
		return err
	}
	return replica.SetSetting(mountSetting, value)
}

func (v *Volume) save(setting *control.MountSetting) error {
	if proto.Equal(setting, v.setting.Load()) {
		return nil
	}
	err := saveMount(v.Replica, setting)
	if err == nil {
		v.setting.Store(setting)
		v.backup.saveMount(setting)
	}
	return err
}
