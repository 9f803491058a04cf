//go:build linux

package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const smallEdit = "small edit while connected, close to visible"

// change is made by a script, given the folder, the tree and the big file.
type change struct {
	name, script string
	// Ficus is to take at most this share of the best other tool's time, and bytes.
	ratio, bytes float64
}

var changes = []change{
	{name: "the tree, first time", script: `cp -r "$2" "$1/tree"`, ratio: 1},
	{name: "nothing changed", script: `:`, ratio: 0.1},
	{name: smallEdit, ratio: 0.1},
	{name: "rename the tree", script: `mv "$1/tree" "$1/renamed"`, ratio: 0.1, bytes: 64 << 10},
	{name: "the big file", script: `cp "$3" "$1/big"`, ratio: 1.25},
	{name: "overwrite 4 KiB of it", script: `dd if=/dev/urandom of="$1/big" bs=4K count=1 seek=131072 conv=notrunc status=none`, ratio: 0.1, bytes: 350 << 10},
	{name: "save it again with one byte put in front", script: `{ printf x; cat "$1/big"; } > "$1/new"; mv "$1/new" "$1/big"`, ratio: 0.1, bytes: 350 << 10},
}

func replication() {
	names := strings.Split(*tools, ",")
	times, bytes, peak := figures{}, figures{}, 0.0
	for i := range *runs {
		for _, tool := range names {
			setUp := map[string]func(string) pair{"ficus": ficusPair, "rsync": rsyncPair, "unison": unisonPair, "syncthing": syncthingPair}[tool]
			if setUp == nil {
				check(fmt.Errorf("there is no tool %q", tool))
			} else if tool == "syncthing" && i >= *slowRuns {
				continue
			}
			scoped(func(dir string) {
				p := setUp(dir)
				for _, c := range changes {
					took, sent := p.measure(c)
					times.add(c.name, tool, took)
					bytes.add(c.name, tool, sent)
					sh(`diff -r --exclude=.stfolder "$1" "$2"`, p.from, p.to)
				}
				for _, n := range p.nodes {
					peak = max(peak, n.memory("VmHWM"))
				}
			})
		}
	}
	table("Replication", slices.Concat([]string{"work"}, names, []string{"Ficus against the best", "target"})...)
	for _, c := range changes {
		cells, best := []string{c.name}, 0.0
		for _, tool := range names {
			took := times.median(c.name, tool)
			if cells = append(cells, seconds(took)+", "+byteSize(bytes.median(c.name, tool))); tool != "ficus" && (best == 0 || took < best) {
				best = took
			}
		}
		ratio, target := times.median(c.name, "ficus")/best, fmt.Sprintf("%g×", c.ratio)
		if c.bytes > 0 {
			target += ", " + byteSize(c.bytes)
		}
		met := ratio <= c.ratio && (c.bytes == 0 || bytes.median(c.name, "ficus") < c.bytes)
		row(append(cells, fmt.Sprintf("%.2f×", ratio), target+": "+verdict(met))...)
	}
	fmt.Printf("\nThe daemons' peak resident memory was %s (target 200 MiB: %s). Versions: %s; %s; %s.\n", byteSize(peak), verdict(peak < 200<<20),
		version("syncthing", "--version"), version("unison", "-version"), version("rsync", "--version"))
}

func (p pair) measure(c change) (took, sent float64) {
	if c.name == smallEdit {
		return p.measureSmallEdit()
	}
	p.pause()
	sh(c.script, p.from, tree, bigFile)
	before := traffic("lo")
	took = timed(p.sync)
	return took, traffic("lo") - before
}

// measureSmallEdit gives the median of a few edits, as one is so short.
func (p pair) measureSmallEdit() (took, sent float64) {
	const name = "tree/fmt/doc.go"
	edits := figures{}
	for i := range 5 {
		time.Sleep(time.Second)
		text := fmt.Appendf(must(os.ReadFile(filepath.Join(p.to, name))), "// edit %d\n", i)
		file := must(os.Create(filepath.Join(p.from, name)))
		must(file.Write(text))
		before, start := traffic("lo"), time.Now()
		check(file.Close())
		p.nudge(name)
		await("the edit is visible", 200*time.Microsecond, func() bool {
			shown, _ := os.ReadFile(filepath.Join(p.to, name)) // some tools take it away for a moment
			return slices.Equal(shown, text)
		})
		edits.add("time", "", time.Since(start).Seconds())
		edits.add("bytes", "", traffic("lo")-before)
	}
	return edits.median("time", ""), edits.median("bytes", "")
}
