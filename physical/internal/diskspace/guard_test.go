package diskspace

import (
	"errors"
	"testing"

	"ficus/api"
	"ficus/physical/internal/kv"
)

// busyDisk never frees anything for the caller, but counts what other searches freed.
type busyDisk struct {
	Reclaimer
	reclaims uint64
}

func (d *busyDisk) Reclaims() uint64 { return d.reclaims }

func (d *busyDisk) MakeRoom(_ *kv.Table, _ int64, _ kv.Need, before uint64) bool {
	return d.reclaims != before
}

func TestAWriterThatWaitedForAnothersSearchTriesAgain(t *testing.T) {
	disk, tries := &busyDisk{}, 0
	err := Guard{Table: kv.NewMemory(), Reclaimer: disk}.Retry(func() error {
		if tries++; tries == 1 {
			disk.reclaims++
		}
		return api.ErrNoSpace
	})
	if !errors.Is(err, api.ErrNoSpace) || tries != 2 {
		t.Fatalf("%d tries gave %v", tries, err)
	}
}
