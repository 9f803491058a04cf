package logical

import (
	"log/slog"
	"os"
	"runtime"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"ficus/api"
	"ficus/physical"
)

// changingRoot changes whenever the kernel asks about it.
type changingRoot struct {
	api.Files
	notice func([]api.Change)
}

func (f *changingRoot) Watch(notice func([]api.Change)) func() {
	f.notice = notice
	return func() {}
}

func (f *changingRoot) Stat(id api.ObjectID) (api.Stat, error) {
	f.notice([]api.Change{{Object: id}})
	time.Sleep(20 * time.Millisecond)
	return f.Files.Stat(id)
}

// dropRootOverride takes root's way past them from the calling goroutine, whose thread ends with it.
func dropRootOverride() error {
	runtime.LockOSThread()
	header, sets := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
	if err := unix.Capget(&header, &sets[0]); err != nil {
		return err
	}
	sets[0].Effective &^= 1<<unix.CAP_DAC_OVERRIDE | 1<<unix.CAP_DAC_READ_SEARCH
	return unix.Capset(&header, &sets[0])
}

func TestAUserMountsWhileTheRootChanges(t *testing.T) {
	if err := Check(false); err != nil && os.Getenv("CI") == "" {
		t.Skip(err)
	}
	replica, err := physical.NewMemory(api.VolumeID{1}, 1, physical.Options{})
	if err != nil {
		t.Fatal(err)
	}
	var mount *Mount
	var mounting sync.WaitGroup
	dir := t.TempDir()
	mounting.Go(func() {
		if err = dropRootOverride(); err == nil {
			mount, err = New(dir, &changingRoot{Files: replica}, Options{Log: slog.New(slog.DiscardHandler)})
		}
	})
	if mounting.Wait(); err == nil {
		err = mount.Detach()
	}
	if err != nil {
		t.Fatal(err)
	}
}
