//go:build linux

package main

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"time"
)

var graftPoints = flag.Int("graft-points", 1000, "how many graft points to compare with the ten in use")

const graftsInUse = 10

// grafts compares two volumes in which the same few grafts are in use, one with
// many more that are not. One node stores them all, and the other is its guest.
func grafts() {
	counts, f := []int{graftsInUse, *graftPoints}, figures{}
	for _, count := range counts {
		scoped(func(dir string) { measureGrafts(dir, count, f) })
	}
	few, many := strconv.Itoa(counts[0]), strconv.Itoa(counts[1])
	percent := func(share float64) string { return fmt.Sprintf("%.2f%%", 100*share) }
	table(fmt.Sprintf("Grafts, %d in use", graftsInUse), "graft points", few, many)
	for _, line := range []struct {
		name  string
		spell func(float64) string
	}{
		{"guest: resident memory", byteSize}, {"host: resident memory", byteSize}, {"idle bytes a second", byteSize},
		{"guest: idle share of a core", percent}, {"host: idle share of a core", percent},
		{"host: start-up", seconds}, {"guest: ls -l of the parent", seconds}, {"guest: first read in a graft", seconds},
	} {
		row(line.name, line.spell(f.median(line.name, few)), line.spell(f.median(line.name, many)))
	}
}

func measureGrafts(dir string, count int, f figures) {
	host, guest, column := newNode(dir, "a", "127.0.0.1"), newNode(dir, "b", "127.0.0.1"), strconv.Itoa(count)
	host.ficus("init", host.dir)
	file := func(n *node, i int) string { return filepath.Join(n.dir, strconv.Itoa(i), "file") }
	for i := range count {
		host.ficus("graft", "create", filepath.Dir(file(host, i)))
		check(os.WriteFile(file(host, i), []byte(strconv.Itoa(i)), 0o644))
	}
	guest.join(host)
	host.stop()
	f.add("host: start-up", column, timed(host.start))
	guest.catchUp()
	f.add("guest: ls -l of the parent", column, timed(func() { sh(`test "$(ls -l "$1" | grep -c ^d)" = "$2"`, guest.dir, column) }))
	for i := range graftsInUse {
		began := time.Now()
		open := must(os.Open(file(guest, i))) // so that the graft is not detached
		atEnd(func() { _ = open.Close() })
		var read int
		if must(fmt.Fscan(open, &read)); read != i {
			check(fmt.Errorf("graft %d holds the file of graft %d", i, read))
		}
		f.add("guest: first read in a graft", column, time.Since(began).Seconds())
	}
	time.Sleep(idleAfter)
	sent, hostBefore, guestBefore := traffic("lo"), host.cpu(), guest.cpu()
	time.Sleep(idleWatch)
	f.add("idle bytes a second", column, (traffic("lo")-sent)/idleWatch.Seconds())
	f.add("host: idle share of a core", column, (host.cpu()-hostBefore)/idleWatch.Seconds())
	f.add("guest: idle share of a core", column, (guest.cpu()-guestBefore)/idleWatch.Seconds())
	f.add("host: resident memory", column, host.memory("VmRSS"))
	f.add("guest: resident memory", column, guest.memory("VmRSS"))
}
