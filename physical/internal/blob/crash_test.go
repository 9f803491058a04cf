package blob

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"strconv"
	"testing"
	"time"

	"ficus/api"
)

// childDir names the folder of a test that runs as its own child process.
const childDir = "FICUS_BLOB_TEST_DIR"

func child(t *testing.T, dir string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=2m")
	cmd.Env = append(os.Environ(), childDir+"="+dir)
	return cmd
}

// A round's record is its number and root. Every third takes a redo file, since
// the copies are padded past the size of one Badger transaction.
const recordCopies = 8

func (f fixture) lastRound(t *testing.T) (round uint64) {
	var first []byte
	copies := 0
	check(t, f.table.Scan("r", "", func(_ string, value []byte) bool {
		if copies++; first == nil {
			first = value
		}
		if !bytes.Equal(value, first) {
			t.Fatal("a group was torn")
		}
		return true
	}))
	if copies == 0 {
		return 0
	}
	if copies != recordCopies {
		t.Fatalf("a group was torn: %d records", copies)
	}
	check(t, readTree(f.Store, api.BlobID{Hash: api.Hash(first[8:]), Level: 3}))
	return binary.BigEndian.Uint64(first)
}

func writeUntilKilled(t *testing.T, f fixture) {
	for round := f.lastRound(t) + 1; ; round++ {
		session := f.Begin()
		root := mustPutTree(t, session, 3, round)
		record := append(binary.BigEndian.AppendUint64(nil, round), root.Hash[:]...)
		if round%3 == 0 {
			record = append(record, make([]byte, 400<<10)...)
		}
		tx := f.table.Begin()
		for i := range recordCopies {
			tx.Set(fmt.Sprint("r", i), record)
		}
		check(t, tx.Commit())
		session.Close()
		check(t, f.table.Sync())
		fmt.Println(round)
		f.sweep(t, root)
	}
}

func TestKilledWriterLosesNothingSynced(t *testing.T) {
	if dir := os.Getenv(childDir); dir != "" {
		writeUntilKilled(t, open(t, dir))
	}
	dir, rng := t.TempDir(), rand.New(rand.NewPCG(3, 4))
	for range 10 {
		cmd := child(t, dir)
		out, err := cmd.StdoutPipe()
		check(t, err)
		check(t, cmd.Start())
		var synced uint64
		for lines := bufio.NewScanner(out); lines.Scan(); {
			if synced == 0 {
				time.AfterFunc(time.Duration(rng.IntN(200))*time.Millisecond, func() { _ = cmd.Process.Kill() })
			}
			synced, err = strconv.ParseUint(lines.Text(), 10, 64)
			check(t, err)
		}
		if err := cmd.Wait(); cmd.ProcessState.Exited() {
			t.Fatalf("the writer ended by itself: %v", err)
		}
		f := open(t, dir)
		if round := f.lastRound(t); round < synced {
			t.Fatalf("round %d was synced, and round %d survived", synced, round)
		}
		check(t, f.scanIndex(t.Context(), indexPrefix, "", func(id api.BlobID, _ []byte) error {
			return readTree(f.Store, id)
		}))
		check(t, f.close())
	}
}
