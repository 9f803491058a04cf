//go:build linux

package main

import (
	"path/filepath"
	"strconv"
)

// onDemand measures a node that takes names without content.
func onDemand() {
	const files = 100_000
	f := figures{}
	scoped(func(dir string) {
		source := filepath.Join(dir, "source")
		manyFiles(source, files)
		sh(`ln "$1" "$2/big"`, bigFile, source)
		a := newNode(dir, "a", "127.0.0.1")
		a.ficus("init", a.dir, "--from", source)
		for i := range *runs {
			measureOnDemand(newNode(dir, "b"+strconv.Itoa(i), "127.0.0.1"), a, source, f)
		}
	})
	table("On demand", "", "measured", "target")
	join, moved := f.median("join", ""), f.median("moved", "")
	row("join with 100,000 files", seconds(join), "5 s: "+verdict(join < 5))
	row("bytes moved for 4 KiB in the middle of 1 GiB", byteSize(moved), "2 MiB: "+verdict(moved < 2<<20))
	for _, thing := range []string{"read 1 GiB", "pin 1 GiB", "evict 1 GiB"} {
		row(thing, seconds(f.median(thing, "")), "")
	}
}

func measureOnDemand(b, a *node, source string, f figures) {
	token, big := a.ficus("invite", a.dir), filepath.Join(b.dir, "big")
	f.add("join", "", timed(func() { b.ficus("join", "--on-demand", token, b.dir) }))
	sent := traffic("lo")
	sh(`cmp <(dd if="$1" bs=4k skip=131072 count=1) <(dd if="$2" bs=4k skip=131072 count=1)`, big, bigFile)
	f.add("moved", "", traffic("lo")-sent)
	f.add("read 1 GiB", "", timed(func() { sh(`cmp "$1" "$2"`, big, bigFile) }))
	b.ficus("evict", big)
	f.add("pin 1 GiB", "", timed(func() { b.ficus("pin", big) }))
	b.ficus("unpin", big)
	f.add("evict 1 GiB", "", timed(func() { b.ficus("evict", big) }))
	sh(`diff -r "$1/99" "$2/99"; test "$(ls "$1")" = "$(ls "$2")"`, source, b.dir)
	b.ficus("leave", b.dir)
	b.stop()
}
