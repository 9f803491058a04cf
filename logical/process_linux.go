package logical

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// processID is a folder's name in /proc.
type processID int

// unknownProcess is one that /proc does not show, as in another PID namespace.
const unknownProcess processID = 0

// clockTick is the unit of a start time in /proc.
const clockTick = 10 * time.Millisecond

func (p processID) path(name string) string { return fmt.Sprintf("/proc/%d/%s", p, name) }

func listProcesses() (all []processID, err error) {
	entries, err := os.ReadDir("/proc")
	for _, entry := range entries {
		if id, err := strconv.Atoi(entry.Name()); err == nil {
			all = append(all, processID(id))
		}
	}
	return all, err
}

// opener says which process opened a file, and how long after boot.
type opener struct {
	process processID
	at      time.Duration
}

// openerOf looks the process up at once, as the thread may end before it does.
func openerOf(thread uint32) *opener {
	var now unix.Timespec
	status, err := os.ReadFile(processID(thread).path("status"))
	if err != nil || unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) != nil {
		return &opener{}
	}
	_, rest, _ := strings.Cut(string(status), "\nTgid:\t")
	number, _, _ := strings.Cut(rest, "\n")
	id, _ := strconv.Atoi(number) // or unknownProcess
	return &opener{processID(id), time.Duration(now.Nano()).Truncate(clockTick)}
}

// origin is a process's parent, and its start. It is zero for one that has ended.
type origin struct {
	running bool
	parent  processID
	started time.Duration
}

// processTree remembers the origins that it has read. Every user may read those.
type processTree map[processID]origin

func (t processTree) origin(p processID) origin {
	if _, known := t[p]; !known {
		stat, _ := os.ReadFile(p.path("stat")) // it may have ended
		// After the name, which may have any bytes: state, parent, 17 others, start time.
		fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
		if t[p] = (origin{}); len(fields) > 19 && fields[0] != "Z" {
			parent, _ := strconv.Atoi(fields[1])
			ticks, _ := strconv.ParseInt(fields[19], 10, 64)
			t[p] = origin{true, processID(parent), time.Duration(ticks) * clockTick}
		}
	}
	return t[p]
}

// mayHold reports whether a process opened a file, or may have inherited it.
func (t processTree) mayHold(p processID, by *opener) bool {
	if p == by.process {
		return true
	}
	if t.origin(p).started < by.at {
		return false
	}
	// The children of an opener that has ended have another parent by now.
	if first := t.origin(by.process); !first.running || first.started > by.at {
		return true
	}
	// An id that is used again during the search could make a loop.
	for seen := map[processID]bool{}; !seen[p] && t.origin(p).started >= by.at; {
		if seen[p], p = true, t.origin(p).parent; p == by.process {
			return true
		}
	}
	return false
}
