package logical

import (
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"

	"ficus/api"
)

// The rest of this package relies on Linux's flags and on its notifications, so
// Check refuses every mount, and nothing after it is reached.
var errNoMounts = errors.New("FUSE is not available: Ficus mounts only on Linux; `ficus export` copies a volume out")

// Check always fails, and says why.
func Check(bool) error { return errNoMounts }

// ClearStale has nothing to clear.
func ClearStale(string) error { return nil }

// StaleMounts finds none.
func StaleMounts() ([]string, error) { return nil, nil }

// Binds finds none.
func Binds(string) ([]string, error) { return nil, nil }

// IsMounted reports false, as no volume is ever mounted.
func IsMounted(string) bool { return false }

type device struct{}

type opener struct{}

func openerOf(uint32) *opener { return nil }

func (device) mapped([]*openFile, func()) (map[api.ObjectID]bool, error) {
	return nil, errNoMounts
}

func adaptToSystem(*fuse.MountOptions) {}

func afterMount(string) (device, error) { return device{}, errNoMounts }

func (device) unmount(string, unmountMode) error { return errNoMounts }

func asksToAppend(_, _ uint32) bool { return false }
