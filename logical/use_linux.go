package logical

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"

	"ficus/api"
)

// device is a mount's device number.
type device struct {
	major, minor uint32
}

// mapped reads /proc for the files that some program has mapped, shared and writable.
// A program that hides its mappings is taken to have mapped whatever it could have.
// It calls step for each program.
func (d device) mapped(files []*openFile, step func()) (map[api.ObjectID]bool, error) {
	number := fmt.Sprintf("%02x:%02x", d.major, d.minor)
	byInode, mapped := map[string]api.ObjectID{}, map[api.ObjectID]bool{}
	for _, f := range files {
		byInode[number+":"+strconv.FormatUint(f.node.object.Inode(), 10)] = f.node.object
	}
	var hidden []processID
	processes, err := listProcesses()
	for _, process := range processes {
		if step(); mapsOnlyItsOwn(process) {
			continue
		}
		maps, err := os.ReadFile(process.path("maps"))
		if errors.Is(err, fs.ErrPermission) { // it is another user's, or undumpable
			hidden = append(hidden, process)
		}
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
	family := processTree{}
	for _, f := range files {
		// A descriptor that was sent through a socket shows only once pages are written.
		if f.opener.process == unknownProcess || slices.ContainsFunc(hidden, func(process processID) bool {
			step()
			return f.mapped.Load() || family.mayHold(process, f.opener)
		}) {
			mapped[f.node.object] = true
		}
	}
	return mapped, err
}

// mapsOnlyItsOwn reports whether all of a process's memory is private data and stack. On some
// kernels a program that hangs in exec looks like that, and reading its maps hangs too.
func mapsOnlyItsOwn(process processID) bool {
	statm, _ := os.ReadFile(process.path("statm")) // on failure its maps are read
	// size resident shared text lib data dirty
	pages := strings.Fields(string(statm))
	return len(pages) > 5 && pages[0] == pages[5]
}
