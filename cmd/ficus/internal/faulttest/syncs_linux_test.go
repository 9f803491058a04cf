package faulttest

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"ficus/cmd/ficus/internal/rig"
)

// appendUntilFailure syncs after each record, and returns the bytes acknowledged.
func appendUntilFailure(file *os.File, began chan<- struct{}) (synced []byte) {
	defer func() { _ = file.Close() }() // the daemon is gone
	for i := 0; ; i++ {
		record := noise(fmt.Sprint(file.Name(), i), 3000)
		_, err := file.Write(record)
		if err = errors.Join(err, file.Sync()); i == 0 {
			close(began)
		}
		if err != nil {
			return synced
		}
		synced = append(synced, record...)
	}
}

// The writer never rests, so that nearly every cut falls within a commit.
func TestCrashByPowerCutWithinAnFsync(t *testing.T) {
	t.Parallel()
	n, disk := nodeOnDisk(t, "a", 1000*mib)
	n.Start()
	n.Must("init", n.Dir)
	random := rand.New(rand.NewPCG(1, 0))
	for round := range soakOr(300, 5) {
		path := n.Path(fmt.Sprint("log-", round))
		file, err := os.Create(path)
		rig.Check(t, err)
		began, ended := make(chan struct{}), make(chan []byte)
		go func() { ended <- appendUntilFailure(file, began) }()
		<-began
		time.Sleep(time.Duration(random.IntN(30_000)) * time.Microsecond)
		disk.cutPower(n)
		synced := <-ended
		n.Start()
		if kept, err := os.ReadFile(path); len(synced) == 0 || !bytes.HasPrefix(kept, synced) {
			t.Errorf("round %d: %d bytes were synced, and %d are there: %v", round, len(synced), len(kept), err)
		}
		rig.Check(t, os.Remove(path))
	}
	expectClean(n)
}
