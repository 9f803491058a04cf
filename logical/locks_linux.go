package logical

import (
	"errors"
	"io"
	"os"
)

// wholeLockList is a length under which the kernel has surely listed all locks at once.
const wholeLockList = 2048

// lockList returns /proc/locks, perhaps with lines repeated. The kernel gives a page
// at a time, and a lock that goes between two reads makes it skip another. So a long
// list is read several times, in pieces that end at different lines.
func lockList() (list []byte, err error) {
	for _, piece := range []int{64 << 10, 3500, 2900} {
		file, err := os.Open("/proc/locks")
		if err != nil {
			return nil, err
		}
		for buffer, n := make([]byte, piece), 0; err == nil; {
			n, err = file.Read(buffer)
			if list = append(list, buffer[:n]...); len(list) < wholeLockList && err == nil {
				err = io.EOF
			}
		}
		if errors.Is(err, io.EOF) {
			err = nil
		}
		if err := errors.Join(err, file.Close()); err != nil || len(list) < wholeLockList {
			return list, err
		}
	}
	return list, nil
}
