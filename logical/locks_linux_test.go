package logical

import (
	"bytes"
	"fmt"
	"os"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

func TestNoLockIsMissedWhileOthersComeAndGo(t *testing.T) {
	file, err := os.CreateTemp(t.TempDir(), "")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = file.Close() }()
	const first, held = 7_654_000, 120
	lock := func(kind int16, at int) {
		if err := unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: int64(at), Len: 1}); err != nil {
			t.Error(err)
		}
	}
	for i := range held {
		lock(unix.F_WRLCK, first+2*i)
	}
	var churn sync.WaitGroup
	defer churn.Wait()
	done := make(chan struct{})
	defer close(done)
	churn.Go(func() {
		for {
			select {
			case <-done:
				return
			default:
				lock(unix.F_WRLCK, 0)
				lock(unix.F_UNLCK, 0)
			}
		}
	})
	for range 40 {
		list, err := lockList()
		for i := range held {
			if err != nil || !bytes.Contains(list, fmt.Appendf(nil, " %d %[1]d\n", first+2*i)) {
				t.Fatalf("lock %d is not listed; error %v", i, err)
			}
		}
	}
}
