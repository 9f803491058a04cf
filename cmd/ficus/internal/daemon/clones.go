package daemon

import (
	"fmt"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"ficus/physical"
)

// homeSetting holds a member's id, and the fingerprint of the home in which it first ran.
const homeSetting = "daemon/home"

// fingerprint differs for a copy of a home, as no program can copy a file's inode or ctime.
// The path tells a snapshot from its source.
func fingerprint(home string) (string, error) {
	var key unix.Stat_t
	if err := unix.Stat(filepath.Join(home, keyFile), &key); err != nil {
		return "", fmt.Errorf("look at the node's key: %w", err)
	}
	return fmt.Sprint(key.Ino, " ", key.Ctim.Nano(), " ", home), nil
}

// HomeWasCopied reports whether a replica's membership began in another home, which may
// still be in use. The first call for a membership notes this home.
func HomeWasCopied(home string, replica *physical.Replica) (bool, error) {
	now, err := fingerprint(home)
	if err != nil {
		return false, err
	}
	noted, err := replica.Setting(homeSetting)
	member := replica.Self().String() + " "
	if first, found := strings.CutPrefix(string(noted), member); found || err != nil {
		return first != now, err
	}
	return false, replica.QueueSetting(homeSetting, []byte(member+now))
}

// mayBeCloned reports whether another copy of this home may be the same member of a volume.
func (d *daemon) mayBeCloned(vol *Volume) bool {
	copied, err := HomeWasCopied(d.Home, vol.replica)
	return copied || err != nil || d.mesh.MetCopy(vol.replica.Volume())
}
