//go:build linux

package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

const (
	// idleAfter is how long a daemon is left alone before it counts as idle.
	idleAfter = 40 * time.Second
	// idleWatch is the period of a daemon's maintenance, so that a measurement includes one round.
	idleWatch = time.Minute
)

// manyFiles makes files of about 300 bytes, all different, a thousand to a folder.
func manyFiles(dir string, count int) {
	for i := range count {
		folder := filepath.Join(dir, strconv.Itoa(i/1000))
		if i%1000 == 0 {
			check(os.MkdirAll(folder, 0o755))
		}
		check(os.WriteFile(filepath.Join(folder, fmt.Sprintf("file-%d.txt", i)), []byte(strings.Repeat(fmt.Sprintf("line of %7d\n", i), 19)), 0o644))
	}
}

func scale() {
	counts, f := strings.Split(*sizes, ","), figures{}
	for _, count := range counts {
		scoped(func(dir string) { measureScale(dir, count, f) })
	}
	percent := func(share float64) string { return fmt.Sprintf("%.2f%%", 100*share) }
	table("Scale", append([]string{"files"}, append(counts, "target")...)...)
	for _, line := range []struct {
		name   string
		spell  func(float64) string
		atMost float64
	}{
		{"import", seconds, 0}, {"first join", seconds, 0}, {"start-up", seconds, 2},
		{"one-file exchange", seconds, 0}, {"its bytes", byteSize, 0},
		{"peak resident memory", byteSize, 512 << 20}, {"idle resident memory", byteSize, 80 << 20}, {"idle share of a core", percent, 0.005},
	} {
		cells, met := []string{line.name}, true
		for _, count := range counts {
			cells, met = append(cells, line.spell(f.median(line.name, count))), met && f.median(line.name, count) < line.atMost
		}
		if cells = append(cells, ""); line.atMost > 0 {
			cells[len(cells)-1] = line.spell(line.atMost) + ": " + verdict(met)
		}
		row(cells...)
	}
	scoped(storeSize)
}

func measureScale(dir, count string, f figures) {
	source := filepath.Join(dir, "source")
	manyFiles(source, int(number(count)))
	a, b := newNode(dir, "a", "127.0.0.1"), newNode(dir, "b", "127.0.0.1")
	f.add("import", count, timed(func() { a.ficus("init", a.dir, "--from", source) }))
	f.add("first join", count, timed(func() { b.join(a) }))
	time.Sleep(idleAfter)
	before := a.cpu() + b.cpu()
	time.Sleep(idleWatch)
	f.add("idle share of a core", count, (a.cpu()+b.cpu()-before)/2/idleWatch.Seconds())
	f.add("idle resident memory", count, max(a.memory("VmRSS"), b.memory("VmRSS")))
	f.add("peak resident memory", count, max(a.memory("VmHWM"), b.memory("VmHWM")))
	for i := range 2**runs + 1 {
		a.ficus("offline")
		sh(`echo "$2" | tee -a "$1/0/file-7.txt" >> "$3/0/file-7.txt"`, a.dir, strconv.Itoa(i), source)
		sent := traffic("lo")
		f.add("one-file exchange", count, timed(a.catchUp))
		f.add("its bytes", count, traffic("lo")-sent)
	}
	for range *runs {
		b.stop()
		f.add("start-up", count, timed(b.start))
	}
	sh(`for folder in 0 "$3"; do diff -r "$1/$folder" "$2/$folder"; done; test "$(ls "$1")" = "$(ls "$2")"`, source, b.dir, strconv.Itoa((int(number(count))-1)/1000))
}

// storeSize compares the disk that a home takes with its data, after churn.
func storeSize(dir string) {
	n := newNode(dir, "a", "127.0.0.1")
	n.ficus("init", n.dir)
	sh(`cd "$1"; cp -r "$2" tree; head -c 300M /dev/urandom > gone; cp "$3" big; rm gone
		find tree/net tree/runtime -name '*.go' -exec sed -i '1i // edited' {} +; rm -r tree/cmd/vendor`, n.dir, tree, bigFile)
	n.ficus("gc", "--keep-history", "0s")
	data, store := number(sh(`find "$1" -type f -printf '%s\n' | awk '{ n += $1 } END { printf "%.0f", n }'`, n.dir)), number(sh(`du -sB1 "$1" | cut -f1`, n.home))
	fmt.Printf("\nAfter edits, removals, collection and expired history, %s of data took %s in FICUS_HOME: %.2f× (target 1.15×: %s).\n",
		byteSize(data), byteSize(store), store/data, verdict(store/data <= 1.15))
}
