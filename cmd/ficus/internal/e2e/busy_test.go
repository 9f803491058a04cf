package e2e

import (
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"ficus/cmd/ficus/internal/rig"
)

var transferred = regexp.MustCompile(`bytes_(?:acked|received):(\d+)`)

// onTheWire adds up what has crossed the connections that two nodes accepted.
func onTheWire(a, b *rig.Node) (bytes int64) {
	sockets := rig.Exec(a.T, "/", nil, "ss", "-tinH", "src "+a.Listen+" or src "+b.Listen).OK(a.T, "ss")
	for _, count := range transferred.FindAllStringSubmatch(sockets, -1) {
		n, err := strconv.ParseInt(count[1], 10, 64)
		rig.Check(a.T, err)
		bytes += n
	}
	return bytes
}

// expectCheap runs work, which changes so many bytes within a span of a file that stays
// open, and lets the peer see each step.
func expectCheap(a, b *rig.Node, path string, changed, span int64, work func()) {
	a.Sync()
	began, sent, stored := time.Now(), onTheWire(a, b), a.Status().Stored
	work()
	a.Sync()
	if sent = onTheWire(a, b) - sent; sent < changed || sent > 2*changed {
		a.T.Errorf("%d bytes were sent for %d", sent, changed)
	}
	rig.Equal(a.T, "the peer's copy", b.Sh("sha256sum "+path), a.Sh("sha256sum "+path))
	for _, n := range []*rig.Node{a, b} {
		n.Must("gc")
		// The one from before, the last passing state and the one at closing, and one a minute.
		most := 3 + int64(time.Since(began)/time.Minute)
		versions := int64(strings.Count(n.Must("log"), path+"\n"))
		if grown := n.Status().Stored - stored; grown > most*span*5/4 || versions > 6+2*most {
			n.T.Errorf("the history of %s grew by %d bytes, and its log has %d lines", n.Name, grown, versions)
		}
	}
}

func TestABusyImageCostsLittleMoreThanWhatIsWritten(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "ss")
	const block, span, steps, writes = 4096, 2 << 20, 30, 16
	a, b := rig.Pair(t)
	source := rand.NewChaCha8([32]byte{})
	noise := func(size int) []byte {
		data := make([]byte, size)
		_, _ = source.Read(data) // never fails
		return data
	}
	a.Write("image", string(noise(8*span)))
	expectCheap(a, b, "image", steps*writes*block*9/10, span, func() {
		file, err := os.OpenFile(a.Path("image"), os.O_WRONLY, 0)
		rig.Check(t, err)
		for step := range steps {
			for range writes {
				_, err := file.WriteAt(noise(block), 3*span+block*rand.New(source).Int64N(span/block))
				rig.Check(t, err)
			}
			if step%2 == 0 {
				rig.Check(t, file.Sync())
			}
			b.Sync()
		}
		rig.Check(t, file.Close())
	})
}

func TestABusyDatabaseCostsLittleMoreThanWhatIsWritten(t *testing.T) {
	for _, mode := range []string{"delete", "wal"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			rig.NeedTools(t, "ss", "sqlite3")
			const rows, steps, stride, size = 512, 30, 32, 4000
			a, b := rig.Pair(t)
			a.Sh(fmt.Sprintf(`sqlite3 db 'pragma journal_mode=%s; create table t(v);
				insert into t select randomblob(%d) from generate_series(1, %d)'`, mode, size, rows))
			script := ""
			for step := range steps {
				script += fmt.Sprintf("update t set v = randomblob(%d) where rowid %% %d = %d;\n.shell ficus sync\n", size, stride, step)
			}
			changed := int64(steps * rows / stride * size)
			if mode == "wal" { // the checkpoint writes each page again
				changed = changed * 3 / 2
			}
			expectCheap(a, b, "db", changed, rows*size, func() { a.Sh("sqlite3 db <<'END'\n" + script + "END") })
		})
	}
}
