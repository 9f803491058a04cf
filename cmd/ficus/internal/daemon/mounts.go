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

// checkPlace says why a volume, which is new if s is nil, cannot have its mount at dir.
func (d *daemon) checkPlace(s *share, dir string, allowOther bool) error {
	overlaps := func(other string) bool {
		_, below := within(other, dir)
		_, above := within(dir, other)
		return below || above
	}
	for _, other := range d.allShares() {
		switch {
		case other != s && other.dir() == dir:
			return fmt.Errorf("%q holds a volume already; `ficus mount` mounts it, and `ficus leave` drops it", dir)
		case other != s && overlaps(other.dir()):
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
func (d *daemon) attach(s *share, dir string, allowOther bool) error {
	if err := d.checkPlace(s, dir, allowOther); err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	var files api.Files = s.volume.Namespace()
	if d.Metrics != "" {
		files = s.meter.Wrap(files)
	}
	mount, err := logical.New(dir, files, logical.Options{AllowOther: allowOther, Log: d.Logger})
	if err != nil {
		return err
	}
	if err := s.save(&control.MountSetting{Dir: []byte(dir), Mounted: true, AllowOther: allowOther}); err != nil {
		return errors.Join(err, mount.Detach())
	}
	s.mount.Store(mount)
	s.background.wake()
	s.problem.Store(nil)
	return nil
}

// remount restores a mount. One that fails must not keep the others away.
func (d *daemon) remount(s *share) {
	if setting := s.setting.Load(); setting.GetMounted() {
		if err := d.attach(s, s.dir(), setting.GetAllowOther()); err != nil {
			s.problem.Store(&err)
			d.Logger.Error("cannot mount", "dir", s.dir(), "error", err)
		}
	}
}

// detach unmounts a volume for now, without changing what is to be.
func (s *share) detach() error {
	if mount := s.mount.Load(); mount != nil {
		if err := mount.Unmount(); err != nil {
			return err
		}
	}
	s.mount.Store(nil)
	return errors.Join(s.replica.Seal(), s.replica.Sync())
}

func (d *daemon) Mount(_ context.Context, request *control.MountRequest) (*control.Empty, error) {
	d.arranging.Lock()
	defer d.arranging.Unlock()
	dir := string(request.GetDir())
	s, err := d.shareToMount(dir, request.GetVolume())
	if err != nil {
		return nil, err
	}
	if s.mounted() != nil && s.dir() == dir && s.setting.Load().GetAllowOther() == request.GetAllowOther() {
		return &control.Empty{}, nil
	}
	if s.dir() != dir {
		err = d.checkPlace(s, dir, request.GetAllowOther())
	} else {
		err = logical.Check(request.GetAllowOther())
	}
	if err != nil {
		return nil, err
	}
	if err := s.detach(); err != nil {
		return nil, err
	}
	if err := d.attach(s, dir, request.GetAllowOther()); err != nil {
		d.remount(s)
		return nil, err
	}
	return &control.Empty{}, nil
}

func (d *daemon) shareToMount(dir, volume string) (*share, error) {
	var matches []*share
	for _, s := range d.allShares() {
		if volume == "" && s.dir() == dir || volume != "" && strings.HasPrefix(s.replica.Volume().String(), volume) {
			matches = append(matches, s)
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
	d.arranging.Lock()
	defer d.arranging.Unlock()
	at, err := locateMount(d.allShares(), target)
	if err != nil {
		return nil, err
	}
	if err := at.detach(); err != nil {
		return nil, err
	}
	return &control.Empty{}, at.save(&control.MountSetting{Dir: []byte(at.dir())})
}
