package faulttest

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

// These tests need no root. Each promise comes straight after the step that makes it, as
// any later sync would hide that its own is missing.

// packed is a text that is too long to be stored inline.
func packed(word string) string { return strings.Repeat(word+" ", 300) }

// put writes a file, and goes on with a script. It returns the fact of that file.
func put(n *rig.Node, path, then string) facts {
	n.T.Helper()
	n.Sh(fmt.Sprintf("printf %q > %s; %s", packed(path), path, then))
	return facts{path: hashOf(packed(path))}
}

func (c *cuts) begin() {
	c.Start()
	c.promise(facts{soundFact: "yes", "KEY": "yes"})
	c.Must("init", c.Dir)
	c.promise(facts{"VOLUMES": "1"})
}

// peer is on an ordinary disk.
func (c *cuts) peer() *rig.Node {
	b := rig.NewNode(c.T, "b")
	b.Start()
	b.Join(c.Node)
	return b
}

func TestPromisesAlone(t *testing.T) {
	rig.NeedTools(t, "sqlite3")
	a := nodeWithCuts(t)
	a.begin()
	a.Must("offline")
	a.promise(facts{"OFFLINE": "true"})
	a.promise(put(a.Node, "file", "sync file"))
	a.promise(put(a.Node, "folder", "sync ."))
	a.promise(put(a.Node, "command", "ficus sync"))
	a.Sh("sqlite3 db 'create table t(x)'")
	a.promise(facts{"db": a.Sh("sha256sum db | cut -c1-16"), "db-journal": ""})

	source := t.TempDir()
	rig.Check(t, os.WriteFile(filepath.Join(source, "f"), []byte(packed("import")), 0o644))
	a.Must("import", source, a.Path("imported"))
	a.promise(facts{"imported/f": hashOf(packed("import"))})
	removed := put(a.Node, "removed", "rm removed; sync .")
	a.Must("restore", a.Path("removed"))
	a.promise(removed)

	// This moves what is left of the pack to a new one.
	a.Sh("head -c 100000 /dev/urandom > garbage")
	a.Restart()
	a.Sh("rm garbage; ficus gc --keep-history 0s")
	rig.Equal(t, "whether a pack was removed", slices.ContainsFunc(a.disk.Journal(), isEvent("remove", ".pack")), true)

	a.retract("VOLUMES")
	a.Sh("ficus graft create g")
	a.promise(facts{"VOLUMES": "2", "g": "yes"})
	a.Sh(fmt.Sprintf("printf %q > g/grafted; sync g", packed("grafted")))
	a.promise(facts{"grafted": hashOf(packed("grafted"))})
	unmounted := put(a.Node, "unmounted", "")
	a.Must("unmount", a.Dir)
	a.promise(unmounted)
	a.Must("mount", a.Dir)
	stopped := put(a.Node, "stopped", "")
	a.Stop()
	a.promise(stopped)
}

func TestPromisesToPeers(t *testing.T) {
	a := nodeWithCuts(t)
	a.begin()
	a.skip()
	b := a.peer()
	a.promise(facts{"MEMBER b": "yes"})
	sent := put(a.Node, "sent", "")
	b.Await("sent", packed("sent"))
	a.promise(sent)
	a.promise(put(b, "received", "ficus sync"))

	a.Apart(func() {
		a.Sh("echo a > both")
		b.Sh("echo b > both")
	})
	a.Must("offline")
	a.Must("resolve", a.Path("both"), "--theirs")
	a.promise(facts{"both": hashOf("b\n"), "CONFLICTS": ""})
	a.Must("online")

	a.retract("VOLUMES")
	a.Sh("ficus graft create g; mkdir s; ficus sync; ficus strict on s --voters a,b")
	for name, synced := range map[string]string{"guest-file": "guest-file", "guest-folder": "."} {
		b.Sh(fmt.Sprintf("cd g; printf %q > %s; sync %s", packed(name), name, synced))
		a.promise(facts{name: hashOf(packed(name))})
	}
	a.AwaitView()
	b.AwaitView()
	a.promise(put(b, "s/voter", "sync s/voter"))
	a.promise(put(a.Node, "s/primary", "sync s"))
}

func TestPromisesOfMembership(t *testing.T) {
	a := nodeWithCuts(t)
	a.begin()
	b, c := a.peer(), rig.NewNode(t, "c")
	c.Start()
	c.Join(b)
	a.Sync()
	c.Stop()
	a.Must("offline")
	a.skip()
	a.Must("retire", "c", a.Dir, "--yes")
	a.promise(facts{"MEMBER c": "retired"})
	a.Must("online")
	a.retract("MEMBER c", "VOLUMES")
	a.Must("leave", a.Dir)
	a.promise(facts{"VOLUMES": "0"})
}

// What a peer gives up on this node's word must be on this node's disk.
func TestPromisesOfProof(t *testing.T) {
	a := nodeWithCuts(t)
	a.begin()
	b := a.peer()
	a.skip()
	a.Must("offline")
	put(b, "left", "sync left; printf second > left")
	a.Must("online")
	b.Must("leave", b.Dir)
	a.promise(facts{"left": hashOf("second"), "INHERITED left": "yes"})
}

func isEvent(what, suffix string) func(string) bool {
	return func(event string) bool { return strings.HasPrefix(event, what+" ") && strings.HasSuffix(event, suffix) }
}

// Large records make groups that need a redo file, and soon fill the log.
func TestPromisesInBulk(t *testing.T) {
	rig.NeedTools(t, "setfattr")
	a := nodeWithCuts(t)
	a.begin()
	b := a.peer()
	a.skip()
	began := len(a.disk.Journal())
	happened := func(what, suffix string) int {
		return slices.IndexFunc(a.disk.Journal()[began:], isEvent(what, suffix))
	}
	for round := 0; happened("create", ".mem") < 0; round++ {
		a.retract("last")
		a.Apart(func() {
			b.Sh(fmt.Sprintf(`echo %d > last; v=$(printf %%060000d %[1]d); for f in $(seq 40); do touch $f; setfattr -n user.big -v "x$v" $f; done`, round))
		})
		a.Sh("echo again > last; sync last")
		a.promise(facts{"last": hashOf("again\n")})
	}
	rig.Equal(t, "whether a redo file was used", happened("remove", "/redo") >= 0, true)

	rig.Eventually(t, "the full log is removed", func() bool { return happened("remove", ".mem") >= 0 })
	between := a.disk.Journal()[began:][happened("create", ".sst"):happened("empty", ".mem")]
	rig.Equal(t, "whether the table's name is synced before the log goes", slices.Contains(between, "sync home/db"), true)
}

func TestPromisesOfARepair(t *testing.T) {
	a := nodeWithCuts(t)
	a.begin()
	a.promise(put(a.Node, "file", "sync file"))
	a.skip()
	repair := func(damage string) {
		a.Stop()
		a.retract(soundFact)
		rig.Exec(t, "/", a.Env(), "sh", "-ec", `cd "$FICUS_HOME"; `+damage).OK(t, damage)
		aside := filepath.Base(fsck(a.Node, "--repair").SetAside)
		a.promise(facts{soundFact: "yes"})
		for _, path := range a.disk.Unsynced() {
			// Badger's other files hold nothing.
			if strings.Contains(path, aside) && !strings.Contains(path, "/db/") && !strings.Contains(path, "/fresh") {
				t.Errorf("%s is not synced", path)
			}
		}
		a.Must("stop")
		a.Start()
	}
	repair("truncate -s 3 db/MANIFEST; sync db/MANIFEST")
	a.retract("file")
	repair("rm db/*.sst; sync db")
	rig.Equal(t, "whether the lost file was written out", slices.ContainsFunc(a.disk.Journal(), func(event string) bool { return strings.Contains(event, "/unnamed/") }), true)
}

// FUSE does not pass syncfs on, so this traces the command.
func TestAnExportEndsWithASync(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "strace")
	a := rig.Volume(t, "a")[0]
	put(a, "file", "")
	a.Stop()
	trace, to := filepath.Join(a.Root, "trace"), filepath.Join(a.Root, "exported")
	rig.Exec(t, a.Root, a.Env(), "strace", "-fyo", trace, "-e", "trace=%file,%desc", rig.Binary, "export", a.Dir, to).OK(t, "export")
	calls, err := os.ReadFile(trace)
	rig.Check(t, err)
	last := ""
	for call := range strings.Lines(string(calls)) {
		if strings.Contains(call, "<"+to) && !strings.Contains(call, "close(") {
			last = call
		}
	}
	if !strings.Contains(last, "syncfs(") {
		t.Errorf("the last call on the export is %q", last)
	}
}
