//go:build linux

package main

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// figures holds every measurement of some things by some tools.
type figures map[[2]string][]float64

func (f figures) add(thing, tool string, value float64) {
	f[[2]string{thing, tool}] = append(f[[2]string{thing, tool}], value)
}

// median is 0 for what was not measured.
func (f figures) median(thing, tool string) float64 {
	values := slices.Sorted(slices.Values(f[[2]string{thing, tool}]))
	if len(values) == 0 {
		return 0
	}
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}

// timed gives the seconds that something takes. It first syncs what earlier work left unwritten.
func timed(do func()) float64 {
	sh("sync")
	start := time.Now()
	do()
	return time.Since(start).Seconds()
}

func seconds(s float64) string {
	switch {
	case s == 0:
		return "-"
	case s < 0.1:
		return fmt.Sprintf("%.3g ms", s*1000)
	}
	return fmt.Sprintf("%.3g s", s)
}

func byteSize(n float64) string { return humanize.IBytes(uint64(n)) }

func verdict(met bool) string {
	if met {
		return "met"
	}
	return "**missed**"
}

func table(title string, heads ...string) {
	fmt.Printf("\n### %s\n\n", title)
	row(heads...)
	fmt.Println(strings.Repeat("|---", len(heads)) + "|")
}

func row(cells ...string) { fmt.Println("| " + strings.Join(cells, " | ") + " |") }

// traffic returns the bytes that an interface has carried, both ways, with headers.
func traffic(device string) float64 {
	for line := range strings.Lines(string(must(os.ReadFile("/proc/self/net/dev")))) {
		if name, counts, _ := strings.Cut(line, ":"); strings.TrimSpace(name) == device {
			fields := strings.Fields(counts)
			if device == "lo" {
				return number(fields[0]) // all that it sends, it receives
			}
			return number(fields[0]) + number(fields[8])
		}
	}
	return 0
}

func number(text string) float64 { return must(strconv.ParseFloat(text, 64)) }
