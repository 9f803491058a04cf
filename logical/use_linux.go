package logical

import (
	"fmt"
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

// mapped reads /proc for the files that some program has mapped, shared and writable.
// It calls step for each program.
func (d device) mapped(ids []api.ObjectID, step func()) (map[api.ObjectID]bool, error) {
	number := fmt.Sprintf("%02x:%02x", d.major, d.minor)
	byInode, mapped := map[string]api.ObjectID{}, map[api.ObjectID]bool{}
	for _, id := range ids {
		byInode[number+":"+strconv.FormatUint(id.Inode(), 10)] = id
	}
	processes, err := filepath.Glob("/proc/[0-9]*")
	for _, process := range processes {
		if step(); mapsOnlyItsOwn(process) {
			continue
		}
		maps, _ := os.ReadFile(process + "/maps") // it has ended, or is another user's
		for line := range strings.Lines(string(maps)) {
			if !strings.Contains(line, "s ") || !strings.Contains(line, number) {
				continue
			}
			// address permissions offset device inode path
			if fields := strings.Fields(line); len(fields) > 4 && fields[1][1] == 'w' && fields[1][3] == 's' {
				if id, found := byInode[fields[3]+":"+fields[4]]; found {
					mapped[id] = true
				}
			}
		}
	}
	return mapped, err
}

// mapsOnlyItsOwn reports whether all of a process's memory is private data and stack.
// That holds in the midst of exec, where it may hang, and hang whoever reads its maps.
func mapsOnlyItsOwn(process string) bool {
	statm, _ := os.ReadFile(process + "/statm") // then its maps must tell
	// size resident shared text lib data dirty
	pages := strings.Fields(string(statm))
	return len(pages) > 5 && pages[0] == pages[5]
}
