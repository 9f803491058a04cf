package rig

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// This file is what a user does at a node.

// Run runs a ficus command, outside the mount.
func (n *Node) Run(args ...string) Result {
	n.T.Helper()
	return Exec(n.T, n.Root, n.Env(), slices.Concat(n.Wrap, []string{Binary}, args)...)
}

// Must runs a ficus command that has to succeed, and returns its output.
func (n *Node) Must(args ...string) string {
	n.T.Helper()
	return n.Run(args...).OK(n.T, n.Name+": ficus "+strings.Join(args, " "))
}

// Refuses runs a ficus command that has to fail, with one line that says something.
func (n *Node) Refuses(status int, says string, args ...string) {
	n.T.Helper()
	r := n.Run(args...)
	if r.Status != status || !strings.Contains(r.Err, says) || strings.Count(r.Err, "\n") != 1 {
		n.T.Fatalf("%s: ficus %q: want status %d and one line with %q; got status %d and\n%s", n.Name, args, status, says, r.Status, r.Err)
	}
}

// Try runs a bash script in the mount. It stops at the first command that fails.
func (n *Node) Try(script string) Result {
	n.T.Helper()
	return Exec(n.T, n.Root, n.Env(), slices.Concat(n.Wrap, []string{"bash", "-euo", "pipefail", "-c", `cd "$0"` + "\n" + script, n.Dir})...)
}

// Sh runs a script that has to succeed, and returns its output.
func (n *Node) Sh(script string) string {
	n.T.Helper()
	return n.Try(script).OK(n.T, n.Name+": "+script)
}

// Join makes the node a member of another's volume.
func (n *Node) Join(inviter *Node, inviteFlags ...string) {
	n.T.Helper()
	n.Must("join", inviter.Must(append([]string{"invite", inviter.Dir}, inviteFlags...)...), n.Dir)
}

// Sync runs ficus sync.
func (n *Node) Sync() string {
	n.T.Helper()
	return n.Must("sync", n.Dir)
}

// Apart runs work while the node is offline, and then syncs.
func (n *Node) Apart(work func()) {
	n.T.Helper()
	n.Sync()
	n.Must("offline")
	work()
	n.Must("online")
	n.Sync()
}

// Path returns the full path of something in the mount.
func (n *Node) Path(path string) string { return filepath.Join(n.Dir, path) }

// Write writes a file in the mount, in place.
func (n *Node) Write(path, text string) {
	n.T.Helper()
	Check(n.T, os.MkdirAll(filepath.Dir(n.Path(path)), 0o755))
	Check(n.T, os.WriteFile(n.Path(path), []byte(text), 0o644))
}

// Has reports whether a file in the mount holds a text.
func (n *Node) Has(path, text string) bool {
	data, err := os.ReadFile(n.Path(path))
	return err == nil && string(data) == text
}

// Expect fails the test unless a file in the mount holds a text.
func (n *Node) Expect(path, text string) {
	n.T.Helper()
	data, err := os.ReadFile(n.Path(path))
	Check(n.T, err)
	Equal(n.T, n.Name+": "+path, string(data), text)
}

// SameTree fails the test unless the mount and another folder have the same
// names, bytes, modes, link counts and modification times.
func (n *Node) SameTree(other string) {
	n.T.Helper()
	const list = `find . -mindepth 1 \( -type d -printf '%p %y %m %T@\n' \) -o -printf '%p %y %m %n %s %T@ %l\n' | LC_ALL=C sort`
	Exec(n.T, "/", nil, "bash", "-euc", `diff <(cd "$0" && `+list+`) <(cd "$1" && `+list+`)
		diff <(cd "$0" && find . -type f -exec sha256sum {} + | sort) <(cd "$1" && find . -type f -exec sha256sum {} + | sort)`, n.Dir, other).OK(n.T, "compare the trees")
}

// JSON runs a ficus command with --json, and decodes what it prints.
func JSON[T any](n *Node, args ...string) (value T) {
	n.T.Helper()
	Check(n.T, json.Unmarshal([]byte(n.Must(append(args, "--json")...)), &value))
	return value
}

// Status is what `ficus status --json` prints.
type Status struct {
	Node    string
	Online  bool
	PID     int
	Volumes []VolumeStatus
}

// VolumeStatus is one of the volumes in a Status.
type VolumeStatus struct {
	ID, Mount                              string
	Mounted, Retired                       bool
	Conflicts, Tombstones, Unsent, Missing int
	Stored                                 int64 `json:"stored_bytes"`
	Held                                   []string
	Peers                                  []struct {
		Name      string
		Connected bool
	}
}

// Status describes the node's volume.
func (n *Node) Status() VolumeStatus {
	n.T.Helper()
	return JSON[Status](n, "status", n.Dir).Volumes[0]
}

// Conflict is one of what `ficus conflicts --json` prints.
type Conflict struct {
	Path       string
	PathBase64 string `json:"path_base64"`
	Kind       string
	Versions   []Version
}

// Version is one side of a Conflict.
type Version struct {
	ID, Node, Mtime string
	Size            int64
	Deleted, Shown  bool
}

// Conflicts lists the conflicts in the node's volume.
func (n *Node) Conflicts() []Conflict {
	n.T.Helper()
	return JSON[[]Conflict](n, "conflicts", n.Dir)
}

// ExpectConflicts fails the test unless the conflicts are the given "path kind" lines.
func (n *Node) ExpectConflicts(want ...string) {
	n.T.Helper()
	var got []string
	for _, conflict := range n.Conflicts() {
		got = append(got, conflict.Path+" "+conflict.Kind)
	}
	Equal(n.T, n.Name+"'s conflicts", strings.Join(got, "\n"), strings.Join(want, "\n"))
}
