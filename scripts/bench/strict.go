//go:build linux

package main

import (
	"fmt"
	"os"
	"path/filepath"
	"time"
)

// strictFolders has one of three voters work, 120 ms from the other two.
func strictFolders() {
	const (
		untar = `mkdir tree; tar -C tree -xf "$1.tar"; `
		small = `mkdir small; tar -C small -xf "$1.tar" ./container`
		read  = `test "$(grep -r -c 'func main' tree | wc -l)" -gt 10000`
	)
	kinds, f := []string{"optimistic", "strict", "shallow"}, figures{}
	for range *runs {
		for _, kind := range kinds {
			scoped(func(dir string) {
				a := threeVoters(dir, kind)
				in := func(script string) func() {
					return func() { sh(`cd "$2"; `+script, tree, filepath.Join(a.dir, "s")) }
				}
				f.add("small", kind, timed(in(small)))
				if kind == "shallow" {
					return // the tree would take hours
				}
				time.Sleep(3 * time.Second)
				f.add("build", kind, timed(in(untar+build)))
				a.ficus("sync")
				time.Sleep(3 * time.Second)
				in(read)()
				for range 5 {
					f.add("read", kind, timed(in(read)))
				}
				f.add("fsync", kind, timed(in(`for i in $(seq 10); do echo $i > f; sync f; done`))/10)
				sh(`test "$1" = "[]"`, a.ficus("conflicts", "--json"))
			})
		}
	}
	table("Strict folders, with 120 ms between voters", "work", "optimistic", "strict", "ratio", "target", "without deep control")
	for _, line := range []struct {
		key, name string
		ratio     float64
	}{
		{"build", "untar the tree, and build", 1.25}, {"read", "`grep -r` of it", 1.05},
		{"small", "untar one package, of " + sh(`find "$1/container" -type f | wc -l`, tree) + " files", 0}, {"fsync", "write and fsync a file", 0},
	} {
		ratio, target := f.median(line.key, "strict")/f.median(line.key, "optimistic"), ""
		if line.ratio > 0 {
			target = fmt.Sprintf("%g×: %s", line.ratio, verdict(ratio <= line.ratio))
		}
		row(line.name, seconds(f.median(line.key, "optimistic")), seconds(f.median(line.key, "strict")), fmt.Sprintf("%.2f×", ratio), target, seconds(f.median(line.key, "shallow")))
	}
}

func threeVoters(dir, kind string) *node {
	var wrap []string
	if kind == "shallow" {
		wrap = []string{"env", "FICUS_STRICT_SHALLOW=1"}
	}
	far := slowLink()
	a := newNode(dir, "a", nearHost, wrap...)
	a.ficus("init", a.dir)
	newNode(dir, "b", farHost, far...).join(a)
	newNode(dir, "c", farHost, far...).join(a)
	check(os.Mkdir(filepath.Join(a.dir, "s"), 0o755))
	if a.ficus("sync"); kind != "optimistic" {
		a.ficus("strict", "on", filepath.Join(a.dir, "s"), "--voters", "a,b,c")
	}
	time.Sleep(12 * time.Second) // until the other nodes' requests no longer count as contention
	return a
}
