package logical

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"ficus/api"
)

// device is a mount's device number.
type device struct {
	major, minor uint32
}

// uses reads /proc for the locks on some files and, if asked, their mappings.
func (d device) uses(ids []api.ObjectID, mappings bool) (map[api.ObjectID]api.Use, error) {
	number := fmt.Sprintf("%02x:%02x", d.major, d.minor)
	byInode := map[string]api.ObjectID{}
	for _, id := range ids {
		byInode[number+":"+strconv.FormatUint(id.Inode(), 10)] = id
	}
	uses := map[api.ObjectID]api.Use{}
	locks, err := lockList()
	for line := range strings.Lines(string(locks)) {
		// 1: POSIX ADVISORY WRITE pid device:inode start end; waiters have one field more.
		if fields := strings.Fields(line); len(fields) == 8 && !byInode[fields[5]].IsZero() {
			lock := api.Lock{Exclusive: fields[3] == "WRITE", End: math.MaxInt64}
			lock.Start, _ = strconv.ParseInt(fields[6], 10, 64)
			if end, err := strconv.ParseInt(fields[7], 10, 64); err == nil {
				lock.End = end
			}
			use := uses[byInode[fields[5]]]
			use.Locks = append(use.Locks, lock)
			uses[byInode[fields[5]]] = use
		}
	}
	if err != nil || !mappings {
		return uses, err
	}
	processes, err := filepath.Glob("/proc/[0-9]*/maps")
	for _, path := range processes {
		maps, _ := os.ReadFile(path) // it has ended, or is another user's
		for line := range strings.Lines(string(maps)) {
			if !strings.Contains(line, "s ") || !strings.Contains(line, number) {
				continue
			}
			// address permissions offset device inode path
			if fields := strings.Fields(line); len(fields) > 4 && fields[1][1] == 'w' && fields[1][3] == 's' {
				if id, found := byInode[fields[3]+":"+fields[4]]; found {
					uses[id] = api.Use{Locks: uses[id].Locks, Mapped: true}
				}
			}
		}
	}
	return uses, err
}
