//go:build linux

package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"
)

// node is a Ficus daemon with one mount.
type node struct {
	dir, home string
	env       []string
	wrap      []string
	pid       int
	stop      func()
}

func newNode(parent, name, host string, wrap ...string) *node {
	n := &node{dir: filepath.Join(parent, name), home: filepath.Join(parent, name+".home"), wrap: wrap}
	n.env = []string{"FICUS_HOME=" + n.home, "FICUS_NAME=" + name, "FICUS_LISTEN=" + host + ":" + newPort()}
	n.start()
	return n
}

// start returns once the daemon serves commands, which is after it has mounted.
func (n *node) start() {
	n.pid, n.stop = serve(n.env, slices.Concat(n.wrap, []string{*ficusBinary, "daemon"})...)
	await("the daemon is up", 5*time.Millisecond, func() bool {
		_, err := os.Stat(filepath.Join(n.home, "control.sock"))
		return err == nil
	})
}

func (n *node) ficus(args ...string) string {
	return run(n.env, append([]string{*ficusBinary}, args...)...)
}

func (n *node) join(inviter *node) { n.ficus("join", inviter.ficus("invite", inviter.dir), n.dir) }

func (n *node) catchUp() {
	n.ficus("online")
	n.ficus("sync")
}

// memory returns a line of the daemon's status in /proc, in bytes.
func (n *node) memory(field string) float64 {
	_, rest, _ := strings.Cut(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/status", n.pid)))), field+":")
	return number(strings.Fields(rest)[0]) * 1024
}

// cpu returns the seconds of processor time that the daemon has had.
func (n *node) cpu() float64 {
	_, rest, _ := strings.Cut(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/stat", n.pid)))), ") ")
	fields := strings.Fields(rest)
	return (number(fields[11]) + number(fields[12])) / 100
}

func version(argv ...string) string {
	output, _ := exec.Command(argv[0], argv[1:]...).Output() // a tool that is missing fails when it is used
	return argv[0] + " " + regexp.MustCompile(`\d+(\.\d+)+`).FindString(string(output))
}
