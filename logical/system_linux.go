package logical

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"ficus/api"
)

const (
	fuseDevice = "/dev/fuse"
	fusermount = "fusermount3"
	fuseConfig = "/etc/fuse.conf"
)

// Check says why this user cannot mount, if so, and what to do about it.
func Check(allowOther bool) error {
	device, err := os.OpenFile(fuseDevice, os.O_RDWR, 0)
	switch {
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("FUSE is not available: you may not open %s; as root, run: chmod 666 %[1]s", fuseDevice)
	case err != nil:
		return fmt.Errorf("FUSE is not available: %w; as root, run: modprobe fuse (a container needs --device %s)", err, fuseDevice)
	}
	if err := device.Close(); err != nil || os.Geteuid() == 0 {
		return err
	}
	if _, err := exec.LookPath(fusermount); err != nil {
		return fmt.Errorf("FUSE is not available: %s is missing; as root, run: apt-get install fuse3", fusermount)
	}
	config, _ := os.ReadFile(fuseConfig) // a missing file allows nothing
	if allowOther && !slices.ContainsFunc(strings.Split(string(config), "\n"), func(line string) bool { return strings.TrimSpace(line) == "user_allow_other" }) {
		return fmt.Errorf("--allow-other needs the line user_allow_other in %s, which root can add", fuseConfig)
	}
	return nil
}

func adaptToSystem(options *fuse.MountOptions) {
	// An open that truncates comes as one request; we clear setuid bits ourselves.
	options.ExtraCapabilities = fuse.CAP_ATOMIC_O_TRUNC | fuse.CAP_HANDLE_KILLPRIV_V2
	// A new version is a new inode, so a changed time is no reason to drop pages.
	options.DisabledCapabilities = fuse.CAP_AUTO_INVAL_DATA
	if os.Geteuid() == 0 {
		options.DirectMountStrict, options.DirectMountFlags = true, unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOATIME
	} else {
		options.Options = append(options.Options, "noatime")
	}
}

// afterMount returns the mount's device. It also keeps children from inheriting
// the connection, which would leave the mount hanging if this process died.
func afterMount(dir string) (device, error) {
	descriptors, err := os.ReadDir("/proc/self/fd")
	if err != nil {
		return device{}, err
	}
	for _, descriptor := range descriptors {
		fd, _ := strconv.Atoi(descriptor.Name())
		if target, _ := os.Readlink("/proc/self/fd/" + descriptor.Name()); target == fuseDevice {
			unix.CloseOnExec(fd)
		}
	}
	d, found, err := mountedAt(dir)
	if err == nil && !found {
		err = errors.New("it is not in the mount table")
	}
	return d, err
}

// mountedAt finds the topmost mount at dir, if that is one of Ficus. It does not
// touch the mount: a process that waits for itself may wait for ever.
func mountedAt(dir string) (d device, found bool, err error) {
	table, err := os.ReadFile("/proc/self/mountinfo")
	escaped := strings.NewReplacer(`\`, `\134`, " ", `\040`, "\t", `\011`, "\n", `\012`).Replace(dir)
	for line := range strings.Lines(string(table)) {
		if fields := strings.Split(line, " "); len(fields) > 4 && fields[4] == escaped {
			_, scanErr := fmt.Sscanf(fields[2], "%d:%d", &d.major, &d.minor)
			found = scanErr == nil && strings.Contains(line, " - fuse."+fsName+" ")
		}
	}
	return d, found, err
}

// isStale reports whether a mount's daemon is dead. It uses statfs, which unlike stat is never
// answered from a cache.
func isStale(dir string) bool {
	err := unix.Statfs(dir, &unix.Statfs_t{})
	return errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED)
}

// mountPoints gives the device of each mount of Ficus, by its folder.
func mountPoints() (map[string]string, error) {
	table, err := os.ReadFile("/proc/self/mountinfo")
	unescape := strings.NewReplacer(`\134`, `\`, `\040`, " ", `\011`, "\t", `\012`, "\n").Replace
	devices := map[string]string{}
	for line := range strings.Lines(string(table)) {
		if fields := strings.Split(line, " "); strings.Contains(line, " - fuse."+fsName+" ") {
			devices[unescape(fields[4])] = fields[2]
		}
	}
	return devices, err
}

// StaleMounts lists the mounts that dead daemons have left.
func StaleMounts() (dirs []string, err error) {
	devices, err := mountPoints()
	return slices.DeleteFunc(slices.Sorted(maps.Keys(devices)), func(dir string) bool { return !isStale(dir) }), err
}

// Binds lists the folders that show the mount at dir, or a part of it: dir, and its bind mounts.
func Binds(dir string) (dirs []string, err error) {
	devices, err := mountPoints()
	return slices.DeleteFunc(slices.Sorted(maps.Keys(devices)), func(other string) bool { return devices[other] != devices[dir] }), err
}

// ClearStale removes the mounts at dir that a dead daemon left. It fails with
// api.ErrBusy if a living one serves dir.
func ClearStale(dir string) error {
	for {
		d, found, err := mountedAt(dir)
		if err != nil || !found {
			return err
		}
		if !isStale(dir) {
			return fmt.Errorf("%s is %w: another ficus daemon has a volume mounted there", dir, api.ErrBusy)
		}
		if err := d.unmount(dir, evenIfBusy); err != nil {
			return err
		}
	}
}

// unmount removes the device's mount at dir, if it is still there.
func (d device) unmount(dir string, mode unmountMode) error {
	if top, found, err := mountedAt(dir); err != nil || !found || top != d {
		return err
	}
	flags, options := 0, "-u"
	if mode == evenIfBusy {
		flags, options = unix.MNT_DETACH, "-uz"
	}
	if os.Geteuid() == 0 {
		if err := unix.Unmount(dir, flags); err != nil {
			return fmt.Errorf("unmount %s: %w", dir, err)
		}
		return nil
	}
	if output, err := exec.Command(fusermount, options, "--", dir).CombinedOutput(); err != nil {
		return fmt.Errorf("unmount %s: %w: %s", dir, err, strings.TrimSpace(string(output)))
	}
	return nil
}

// IsMounted reports whether a volume is mounted at dir, by a daemon alive or dead.
func IsMounted(dir string) bool {
	_, found, _ := mountedAt(dir)
	return found
}
