//go:build linux

package main

import (
	"os"
	"path/filepath"
)

// pair is one tool, set up to mirror one folder to another.
type pair struct {
	from, to string
	// pause keeps a change from being sent; sync returns once it has arrived.
	pause, sync func()
	// nudge gets one small file on its way while connected.
	nudge func(name string)
	nodes []*node
}

func folders(dir string) pair {
	p := pair{from: filepath.Join(dir, "from"), to: filepath.Join(dir, "to"), pause: func() {}}
	sh(`mkdir "$@"`, p.from, p.to)
	return p
}

func ficusPair(dir string) pair {
	a, b := newNode(dir, "from", "127.0.0.1"), newNode(dir, "to", "127.0.0.1")
	a.ficus("init", a.dir)
	b.join(a)
	return pair{from: a.dir, to: b.dir, pause: func() { a.ficus("offline") }, sync: a.catchUp, nudge: func(string) {}, nodes: []*node{a, b}}
}

// rsyncPair uses rsync's own protocol: no encryption, and no fsync.
func rsyncPair(dir string) pair {
	p, port, config := folders(dir), newPort(), filepath.Join(dir, "rsyncd.conf")
	check(os.WriteFile(config, []byte("[to]\npath = "+p.to+"\nread only = no\nuse chroot = no\nuid = 0\ngid = 0\nreverse lookup = no\n"), 0o600))
	serve(nil, "rsync", "--daemon", "--no-detach", "--address=127.0.0.1", "--port="+port, "--config="+config, "--log-file=/dev/null")
	awaitPort(port)
	// Without the window, a change within the second of the last one could be missed.
	p.sync = func() {
		run(nil, "rsync", "-a", "--delete", "--modify-window=-1", p.from+"/", "rsync://127.0.0.1:"+port+"/to/")
	}
	p.nudge = func(string) { p.sync() }
	return p
}

// unisonPair uses Unison's socket mode: no encryption, and no fsync.
func unisonPair(dir string) pair {
	p, port, env := folders(dir), newPort(), []string{"UNISON=" + filepath.Join(dir, "state")}
	serve(env, "unison", "-socket", port, "-listen", "127.0.0.1")
	awaitPort(port)
	p.sync = func() {
		run(env, "unison", p.from, "socket://127.0.0.1:"+port+"/"+p.to, "-batch", "-silent", "-times", "-confirmbigdel=false")
	}
	p.nudge = func(string) { p.sync() }
	p.sync()
	return p
}
