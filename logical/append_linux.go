package logical

import (
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// A thread gets callerTimeout to go to sleep after sending its request. One that uses O_DIRECT
// may be writing asynchronously, and never sleep.
const (
	callerTimeout = time.Second
	directTimeout = 2 * time.Millisecond
)

// asksToAppend reports whether a write is for the end of its file. The request has the
// descriptor's flags but not those of pwritev2, which only the thread's system call shows.
// Where that cannot be read, the descriptor's flags count alone.
func asksToAppend(thread, flags uint32) bool {
	appends, timeout := flags&syscall.O_APPEND != 0, callerTimeout
	if flags&syscall.O_DIRECT != 0 {
		timeout = directTimeout
	}
	for pause := time.Microsecond; pause < timeout; pause *= 2 {
		call, _ := os.ReadFile(processID(thread).path("syscall"))
		words := strings.Fields(string(call))
		if len(words) == 1 { // "running"
			time.Sleep(pause)
			continue
		}
		if len(words) < 7 || words[0] != strconv.Itoa(unix.SYS_PWRITEV2) {
			break
		}
		own, _ := strconv.ParseUint(words[6], 0, 64)
		return own&unix.RWF_APPEND != 0 || appends && own&unix.RWF_NOAPPEND == 0
	}
	return appends
}
