//go:build linux

package main

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	mathrand "math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"time"
)

const (
	busyFor   = 2 * time.Minute
	busyImage = 128 << 20
	busyBlock = 4096
)

// busyFiles measures what a file that stays open and is written steadily costs, with a
// connected peer.
func busyFiles() {
	table("Busy files", "work", "written", "sent", "history: writer", "peer", "versions")
	for _, work := range []struct {
		name    string
		prepare string
		write   func(path string) (bytes float64)
	}{
		{"128 MiB image, 50 random writes of 4 KiB a second", imageScript, func(path string) float64 { return writeImage(path, false) }},
		{"the same, with fsync after each", imageScript, func(path string) float64 { return writeImage(path, true) }},
		{"30 MiB SQLite database, 20 commits a second", databaseScript("delete"), commitRows},
		{"the same, with a WAL", databaseScript("wal"), commitRows},
	} {
		scoped(func(dir string) {
			p := ficusPair(dir)
			path := filepath.Join(p.from, "file")
			sh(work.prepare, path)
			p.sync()
			writer, peer, sent := p.nodes[0].storedAfterGC(), p.nodes[1].storedAfterGC(), traffic("lo")
			written := work.write(path)
			p.sync()
			share := func(bytes float64) string { return fmt.Sprintf("%s, %.1f×", byteSize(bytes), bytes/written) }
			row(work.name, byteSize(written), share(traffic("lo")-sent), share(p.nodes[0].storedAfterGC()-writer), share(p.nodes[1].storedAfterGC()-peer),
				fmt.Sprint(strings.Count(p.nodes[0].ficus("history", path), "\n")))
			sh(`cmp "$1" "$2"`, path, filepath.Join(p.to, "file"))
		})
	}
}

func (n *node) storedAfterGC() float64 {
	n.ficus("gc")
	var status struct {
		Volumes []struct {
			Stored float64 `json:"stored_bytes"`
		}
	}
	check(json.Unmarshal([]byte(n.ficus("status", "--json")), &status))
	return status.Volumes[0].Stored
}

var imageScript = fmt.Sprintf(`head -c %d /dev/urandom > "$1"`, busyImage)

func writeImage(path string, sync bool) (bytes float64) {
	file, block := must(os.OpenFile(path, os.O_WRONLY, 0)), make([]byte, busyBlock)
	for began, ticks := time.Now(), time.Tick(time.Second/50); time.Since(began) < busyFor; <-ticks {
		must(rand.Read(block))
		if bytes += float64(must(file.WriteAt(block, busyBlock*mathrand.Int64N(busyImage/busyBlock)))); sync {
			check(file.Sync())
		}
	}
	check(file.Close())
	return bytes
}

func databaseScript(mode string) string {
	return `sqlite3 "$1" 'pragma journal_mode=` + mode + `; create table t(v); insert into t select randomblob(900) from generate_series(1, 30000)'`
}

// commitRows returns all that SQLite wrote, to its journal too.
func commitRows(path string) float64 {
	return number(sh(`{ while [ $SECONDS -lt $2 ]; do echo "update t set v = randomblob(900) where rowid = $((RANDOM % 30000));"; sleep 0.05; done
		echo '.shell sed -n s/wchar:.//p /proc/$PPID/io'; } | sqlite3 "$1"`, path, fmt.Sprint(busyFor.Seconds())))
}
