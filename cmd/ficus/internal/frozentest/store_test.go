package frozentest

import (
	"errors"
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

var freeze = flag.Bool("freeze", false, "make the files of a format that has none yet")

func TestMain(m *testing.M) { rig.Main(m) }

// listing describes every file in a mount, but for the times of folders.
const listing = `export LC_ALL=C
	find . -mindepth 1 \( -type d -printf '%p %y %m\n' \) -o -printf '%p %y %m %n %s %T@ %l\n' | sort | cat -v
	find . -type f -print0 | sort -z | xargs -0 sha256sum | cat -v
	getfattr -dh notes/plain`

// records describes all else, in words that do not depend on where the volume is mounted.
const records = `ficus conflicts --json | jq -c '.[] | [.path, .kind, (.versions[] | [.id, .node, .size, .deleted, .shown])]'
	for id in $(ficus conflicts notes/both --json | jq -r '.[].versions[].id'); do ficus cat notes/both --version $id; done
	ficus cat notes/both --base
	ficus history notes/edited --json | jq -c '.[] | [.id, .node, .size]'
	for id in $(ficus history notes/edited --json | jq -r '.[].id'); do ficus cat notes/edited --version $id; done
	ficus status . --json | jq -c '.volumes[0] | [.id, .tombstones, .local, (.peers[] | [.id, .name, .class, .read_only, .on_demand])]'
	ficus policy list --json | jq -c '.[] | [.pattern, .copies, .within_seconds, .local, .holders]'
	ficus strict status --json | jq -c '.[] | [.voters, .reads]'
	ficus graft list --json | jq -c '.[] | .volume'
	ficus resolver list --json | jq -c '.[] | .pattern'
	ficus node set --json
	sqlite3 -readonly notes/db 'select * from t'`

func describe(n *rig.Node) string { return n.Sh(listing) + "\n" + n.Sh(records) + "\n" }

func testdata(t *testing.T, name string) string {
	path, err := filepath.Abs(filepath.Join("testdata", name))
	rig.Check(t, err)
	return path
}

func read(t *testing.T, name string) string {
	data, err := os.ReadFile(testdata(t, name))
	rig.Check(t, err)
	return string(data)
}

// wanted reports whether a file is to be made.
func wanted(t *testing.T, name string) bool {
	_, err := os.Stat(testdata(t, name))
	return *freeze && errors.Is(err, os.ErrNotExist)
}

func thaw(t *testing.T, n *rig.Node) {
	if wanted(t, "store1.tar.gz") {
		makeStore(t)
	}
	rig.Check(t, os.Mkdir(n.Home, 0o700))
	rig.Exec(t, n.Home, nil, "tar", "--no-same-owner", "-xzf", testdata(t, "store1.tar.gz")).OK(t, "unpack the store")
}

func TestAStoreOfFormat1Opens(t *testing.T) {
	rig.NeedTools(t, "jq", "sqlite3", "getfattr")
	n := rig.NewNode(t, "desk")
	thaw(t, n)
	n.Must("fsck")
	n.Start()
	volume, want, _ := strings.Cut(read(t, "store1.txt"), "\n")
	n.Must("mount", "--volume", volume, n.Dir)
	n.AwaitView()
	rig.Equal(t, "what the store shows", describe(n), want)

	// It is still a working replica.
	n.Sh("echo more >> strict/f; sync strict/f; ficus resolve notes/both --both; ficus restore notes/removed; cat notes/removed")
	n.Restart()
	n.Expect("strict/f", "strict\nmore\n")
	n.Must("fsck")
}

// The first release logged neither earlier attributes nor what was local.
func TestAnOldLogCanBeRestoredFrom(t *testing.T) {
	rig.NeedTools(t, "jq")
	n := rig.NewNode(t, "desk")
	thaw(t, n)
	n.Start()
	volume, _, _ := strings.Cut(read(t, "store1.txt"), "\n")
	n.Must("mount", "--volume", volume, n.Dir)
	// This node had made a.o by then, and had heard of none of the laptop's later work.
	then := n.Sh(`ficus log --json | jq -r '[.[] | select(.path == "notes/a.o")][-1].time'`)
	n.Must("restore", n.Path("notes"), "--at", then, "--exact")
	rig.Equal(t, "the files", n.Sh("cd notes; cat both edited removed spared a.o | xargs; stat -c %a edited; ls -d clash* unsent 2>/dev/null || true"),
		"both edited removed spared local\n600")
	rig.Equal(t, "what is local", n.Sh("ficus status . --json | jq .volumes[0].local"), "1")
	n.Refuses(1, "goes back only to", "restore", n.Dir, "--at", "2001-01-01")
	n.Must("fsck")
}

// makeStore freezes a member that is not the founder, and is offline.
func makeStore(t *testing.T) {
	all := rig.Volume(t, "laptop", "desk", "gone")
	laptop, desk := all[0], all[1]
	reader := rig.NewNode(t, "reader")
	reader.Start()
	reader.Must("node", "set", "--class", "server")
	reader.Must("join", "--on-demand", laptop.Must("invite", laptop.Dir, "--read-only"), reader.Dir)
	laptop.Must("retire", "gone", "--yes")
	laptop.Sh(`mkdir -p notes strict folder/deep; cd notes
		for f in plain both spared removed edited; do echo $f > $f; done
		seq 60000 > large; truncate -s 8M sparse; echo end >> sparse; : > empty; echo x > $'not\xff utf-8'
		ln plain link; ln -s ../nowhere symlink; mkfifo fifo; chmod 600 edited; setfattr -n user.colour -v green plain
		sqlite3 db 'create table t(x); insert into t values (42)'; echo strict > ../strict/f`)
	laptop.Sync()
	desk.Sh(`ficus graft create child; echo grafted > child/f; ficus strict on strict --voters desk
		ficus policy set . '*.o' --local; echo local > notes/a.o
		ficus policy set . large --copies server=1 --within 1m; ficus resolver add . '*.log' union; ficus node set --site attic --history 36500d`)
	desk.Sync()
	reader.Stop() // which keeps the removals below from being collected
	desk.Apart(func() {
		laptop.Sh("cd notes; echo laptop >> both; rm spared removed; echo again > edited; mkdir clash; mv ../folder ../moved")
		desk.Sh("cd notes; echo desk >> both; echo desk >> spared; echo file > clash")
	})
	desk.Must("offline")
	desk.Sh("echo unsent > notes/unsent")
	desk.Restart()
	desk.AwaitView()
	rig.Check(t, os.WriteFile(testdata(t, "store1.txt"), []byte(desk.Status().ID+"\n"+describe(desk)), 0o644))
	desk.Must("unmount", desk.Dir)
	desk.Stop()
	rig.Exec(t, desk.Home, nil, "tar", "--owner=0", "--group=0", "--exclude=ballast", "--exclude=control.*", "--sparse", "-czf", testdata(t, "store1.tar.gz"), ".").OK(t, "pack the store")
}
