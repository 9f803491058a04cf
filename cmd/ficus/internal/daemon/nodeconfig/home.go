package nodeconfig

import (
	"fmt"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"ficus/physical"
)

// KeyFile is the file in a home that holds the node's key.
const KeyFile = "node.key"

// homeSetting holds a member's id, and the fingerprint of the home in which it first ran.
const homeSetting = "daemon/home"

// fingerprint differs for a copy of a home, because no program can copy a file's inode number
// or ctime. The path distinguishes a filesystem snapshot from its source.
func fingerprint(home string) (string, error) {
	var key unix.Stat_t
	if err := unix.Stat(filepath.Join(home, KeyFile), &key); err != nil {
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
