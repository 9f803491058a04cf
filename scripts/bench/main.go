//go:build linux

// Command bench measures Ficus beside rsync, Unison, Syncthing and bindfs, checks
// that all give the right result, and prints medians and ratios as Markdown.
// `make bench` runs it in a network namespace of its own.
package main

import (
	"errors"
	"flag"
	"fmt"
	"net"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
)

var (
	ficusBinary = flag.String("ficus", "bin/ficus", "the binary to measure")
	parts       = flag.String("parts", "replication,latency,mount,replicas,scale,on-demand,grafts,policies,strict,busy", "what to measure")
	tools       = flag.String("tools", "syncthing,unison,rsync,ficus", "the tools whose replication is measured")
	runs        = flag.Int("runs", 3, "how often to measure each thing")
	slowRuns    = flag.Int("slow-runs", 1, "how often to measure Syncthing, which takes minutes")
	sizes       = flag.String("files", "100000,1000000", "the numbers of files to measure scale at")
	scratch     = flag.String("dir", os.TempDir(), "a folder on the disk to measure, with 20 GiB free")
)

// work is this run's own folder; tree and bigFile are what is copied.
var work, tree, bigFile string

func main() {
	flag.Parse()
	interrupted := make(chan os.Signal, 1)
	signal.Notify(interrupted, os.Interrupt, syscall.SIGTERM)
	go func() {
		<-interrupted
		check(errors.New("interrupted"))
	}()
	prepare()
	for part := range strings.SplitSeq(*parts, ",") {
		measure := map[string]func(){"replication": replication, "latency": latency, "mount": mounts, "replicas": replicas, "scale": scale, "on-demand": onDemand, "grafts": grafts, "policies": policies, "strict": strictFolders, "busy": busyFiles}[part]
		if measure == nil {
			check(fmt.Errorf("there is no part %q", part))
		}
		measure()
	}
	cleanUp(0)
}

func prepare() {
	if interfaces := must(net.Interfaces()); len(interfaces) > 1 {
		for _, i := range interfaces {
			if i.Flags&net.FlagUp != 0 && i.Flags&net.FlagLoopback == 0 {
				check(errors.New("this must run in a network namespace of its own; use `make bench`"))
			}
		}
	}
	*ficusBinary = must(filepath.Abs(*ficusBinary))
	work = must(os.MkdirTemp(*scratch, "ficus-bench-"))
	atEnd(func() { _ = os.RemoveAll(work) })
	sh("ip link set lo up")
	if *parts == "grafts" || *parts == "busy" {
		return // it copies nothing
	}
	tree, bigFile = filepath.Join(work, "tree"), filepath.Join(work, "big")
	sh(`cp -rL --no-preserve=mode "$(go env GOROOT)/src" "$1"; head -c 1G /dev/urandom > "$2"; tar -C "$1" -cf "$1.tar" .; sync`, tree, bigFile)
	fmt.Printf("%s, %d cores, %s, %s; the tree has %s files\n", sh(`sed -n 's/^model name\s*: //p' /proc/cpuinfo | sort -u`),
		runtime.NumCPU(), sh("uname -sr"), sh(`df --output=fstype "$1" | tail -1`, work), sh(`find "$1" -type f | wc -l`, tree))
}
