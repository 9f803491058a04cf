//go:build linux

package main

import (
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

const (
	roundTrip = 120 * time.Millisecond
	// The two ends of the slow link, in a range that is kept for benchmarks.
	nearHost, farHost = "198.18.0.1", "198.18.0.2"
)

func openTunnel(name string) *os.File {
	fd, request := must(unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)), must(unix.NewIfreq(name))
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	check(unix.IoctlIfreq(fd, unix.TUNSETIFF, request))
	file := os.NewFile(uintptr(fd), name)
	atEnd(func() { _ = file.Close() })
	return file
}

// delay passes packets on after half the round trip, until a tunnel is closed.
func delay(from, to *os.File) {
	type packet struct {
		data []byte
		due  time.Time
	}
	queue := make(chan packet, 1<<16)
	go func() {
		for p := range queue {
			time.Sleep(time.Until(p.due))
			_, _ = to.Write(p.data) // a link may lose packets
		}
	}()
	defer close(queue)
	for buffer := make([]byte, 1<<16); ; {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		queue <- packet{slices.Clone(buffer[:n]), time.Now().Add(roundTrip / 2)}
	}
}

// slowLink makes a second network namespace behind a slow link, and returns the
// words that run a command in it.
func slowLink() []string {
	pid, _ := serve(nil, "unshare", "--net", "sleep", "infinity")
	far := []string{"nsenter", "--net=/proc/" + strconv.Itoa(pid) + "/ns/net"}
	await("the namespace exists", 10*time.Millisecond, func() bool {
		return must(os.Readlink("/proc/self/ns/net")) != must(os.Readlink(fmt.Sprintf("/proc/%d/ns/net", pid)))
	})
	a, b := openTunnel("near"), openTunnel("far")
	const up = `ip address add "$2/30" dev "$1"; ip link set "$1" mtu 16000 txqueuelen 10000 up`
	sh(`ip link set far netns "$3"; `+up, "near", nearHost, strconv.Itoa(pid))
	run(nil, append(far, "bash", "-ec", "ip link set lo up; "+up, "bash", "far", farHost)...)
	go delay(a, b)
	go delay(b, a)
	return far
}

// bareTransfer times a new TCP connection that carries some bytes and confirms them.
func bareTransfer(far []string, bytes float64) float64 {
	listener := must(net.Listen("tcp", nearHost+":0"))
	go func() {
		conn := must(listener.Accept())
		must(io.CopyN(conn, must(os.Open(bigFile)), int64(bytes)))
		check(conn.Close())
	}()
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	took := timed(func() { run(nil, append(far, "bash", "-ec", `cat < "/dev/tcp/$0/$1" > /dev/null`, nearHost, port)...) })
	check(listener.Close())
	return took
}

func latency() {
	f := figures{}
	for range *runs {
		scoped(func(dir string) {
			far := slowLink()
			a, b := newNode(dir, "from", nearHost), newNode(dir, "to", farHost, far...)
			a.ficus("init", a.dir)
			b.join(a)
			a.ficus("offline")
			sh(`cp -r "$1" "$2/tree"`, tree, a.dir)
			before := traffic("near")
			f.add("ficus", "", timed(a.catchUp))
			sent := traffic("near") - before
			sh(`diff -r "$1" "$2"`, a.dir, b.dir)
			f.add("bytes", "", sent)
			f.add("link", "", bareTransfer(far, sent))
		})
	}
	extra := (f.median("ficus", "") - f.median("link", "")) / roundTrip.Seconds()
	table("The tree over a link with 120 ms of round trip", "Ficus", "bytes", "bare TCP, as many bytes", "round trips more", "target")
	row(seconds(f.median("ficus", "")), byteSize(f.median("bytes", "")), seconds(f.median("link", "")), fmt.Sprintf("%.1f", extra), "15: "+verdict(extra <= 15))
}
