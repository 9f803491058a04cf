//go:build linux

package main

import (
	"fmt"
	"path/filepath"
	"time"
)

// job is run by a script in the folder under test, given the tree and the big file.
type job struct {
	name, before, script string
	ratio                float64 // the target against bindfs, if there is one
	remount              bool
}

const (
	commits = `for i in $(seq 500); do echo "insert into t values (randomblob(100));"; done | sqlite3 "$db"`
	// The build cache is empty, so this compiles the standard packages into the folder.
	build = `mkdir app; cd app; echo 'module app' > go.mod; echo 'package main; import _ "go/format"; func main() {}' > main.go
		GOCACHE=$PWD/../cache go build -buildvcs=false`
	fill = `sqlite3 "$db" "create table t(b); insert into t select randomblob(4000) from generate_series(1, $rows)"`
	grep = `test "$(grep -r -c 'func main' tree | wc -l)" = "$3"`
)

var jobs = []job{
	{name: "untar the tree", script: `mkdir tree; tar -C tree -xf "$1.tar"`, ratio: 1.25},
	{name: "first `grep -r`", script: grep, ratio: 1.25, remount: true},
	{name: "second `grep -r`", script: grep, ratio: 1},
	{name: "`find`", script: `test "$(find tree -type f -size +0 -o -type f | wc -l)" = "$3"`, ratio: 1},
	{name: "`git status`", before: `diff -r "$1" tree; cd tree; git init -q; git -c core.looseCompression=0 add .; sleep 1; git status >/dev/null`, script: `cd tree; git status >/dev/null`},
	{name: "`go build`, with its cache there", script: build},
	{name: "`rm -r` of the tree", before: `rm -rf tree/.git cache`, script: `rm -r tree`, ratio: 1.25},
	{name: "write the big file, with fsync", script: `dd if="$2" of=big bs=1M conv=fsync status=none`, ratio: 1},
	{name: "read the big file", script: `dd if=big of=/dev/null bs=1M status=none`, ratio: 1},
	{name: "read it after a restart", script: `dd if=big of=/dev/null bs=1M status=none`, remount: true},
	{name: "20,000 appends of 4 KiB", before: `cmp "$2" big; rm big`, script: `dd if="$2" of=log bs=4K count=20000 oflag=append conv=notrunc status=none`},
	{name: "500 SQLite commits, 1 MiB database", before: `db=small.db rows=256; ` + fill, script: `db=small.db; ` + commits},
	{name: "500 SQLite commits, 1 GiB database", before: `db=large.db rows=262144; ` + fill, script: `db=large.db; ` + commits},
}

// mountAs returns a folder of the given kind, and a function that mounts it afresh.
func mountAs(kind, dir string) (mount string, remount func()) {
	switch kind {
	case "ficus":
		n := newNode(dir, "mnt", "127.0.0.1")
		n.ficus("init", n.dir)
		return n.dir, func() {
			n.stop()
			n.start()
		}
	case "bindfs":
		p, stop := folders(dir), func() {}
		remount = func() {
			stop()
			_, stop = serve(nil, "bindfs", "-f", p.from, p.to)
			await("bindfs has mounted", 10*time.Millisecond, func() bool { return sh(`mountpoint -q "$1" && echo yes || :`, p.to) == "yes" })
		}
		remount()
		return p.to, remount
	}
	return dir, func() {}
}

func mounts() {
	kinds, f := []string{"plain disk", "bindfs", "ficus"}, figures{}
	files := sh(`find "$1" -type f | wc -l`, tree)
	for range *runs {
		for _, kind := range kinds {
			scoped(func(dir string) {
				mount, remount := mountAs(kind, dir)
				in := func(script string) { sh(`cd "$4"; `+script, tree, bigFile, files, mount) }
				for _, j := range jobs {
					if in(j.before); j.remount {
						remount()
					}
					f.add(j.name, kind, timed(func() { in(j.script) }))
				}
			})
		}
	}
	table("The mount", "work", "plain disk", "bindfs", "Ficus", "against bindfs", "target")
	for _, j := range jobs {
		ratio, target := f.median(j.name, "ficus")/f.median(j.name, "bindfs"), ""
		if j.ratio > 0 {
			target = fmt.Sprintf("%g×: %s", j.ratio, verdict(ratio <= j.ratio))
		}
		row(j.name, seconds(f.median(j.name, kinds[0])), seconds(f.median(j.name, kinds[1])), seconds(f.median(j.name, kinds[2])), fmt.Sprintf("%.2f×", ratio), target)
	}
}

// replicas measures what connected peers cost the node that does the work.
func replicas() {
	f := figures{}
	for range *runs {
		for _, members := range []int{1, 3} {
			scoped(func(dir string) {
				writer := newNode(dir, "writer", "127.0.0.1")
				writer.ficus("init", writer.dir)
				writer.ficus("import", tree, filepath.Join(writer.dir, "tree"))
				for i := 1; i < members; i++ {
					newNode(dir, fmt.Sprint("peer", i), "127.0.0.1").join(writer)
				}
				time.Sleep(5 * time.Second)
				before := writer.cpu()
				f.add("time", fmt.Sprint(members), timed(func() { sh(`cd "$1"; `+build, writer.dir) }))
				writer.ficus("sync")
				f.add("cpu", fmt.Sprint(members), writer.cpu()-before)
			})
		}
	}
	more := f.median("cpu", "3")/f.median("cpu", "1") - 1
	table("A build with connected replicas", "", "alone", "three replicas", "more", "target")
	row("the writer's daemon, processor time", seconds(f.median("cpu", "1")), seconds(f.median("cpu", "3")), fmt.Sprintf("%.0f%%", 100*more), "10%: "+verdict(more <= 0.1))
	row("the build, with all nodes on this machine", seconds(f.median("time", "1")), seconds(f.median("time", "3")), fmt.Sprintf("%.0f%%", 100*(f.median("time", "3")/f.median("time", "1")-1)), "")
}
