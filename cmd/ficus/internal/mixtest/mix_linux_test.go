package mixtest

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

// The volume has the graft g and the strict folder s. Patterns make *.o local, let *.img
// wait, and keep *.pdf on the on-demand node.
var (
	folders = []string{".", "p", "g"}
	names   = []string{"a", "b", "c.pdf", "d.img", "e.o"}
)

// member is a node, and what the test has made of it.
type member struct {
	*rig.Node
	joined, onDemand, offline bool
	// left says that it has given up a replica, which a node that is out of touch may not know.
	left bool
}

// mix is one run. The first three members vote, the fourth is on demand, and the last comes
// and goes on a small disk.
type mix struct {
	*rand.Rand
	t       *testing.T
	members []*member
	said    []string
	// committed lists the rows that the strict database has acknowledged.
	committed []string
	// proofs counts the claims that were checked, by their kind.
	proofs map[string]int
	// wasLocal has the bytes of local files, which --drop-local gives up, history and all.
	wasLocal map[[sha256.Size]byte]bool
}

// TestFeaturesMixed runs more with FICUS_SOAK=1. FICUS_SEED picks the first seed.
func TestFeaturesMixed(t *testing.T) {
	rig.NeedRoot(t)
	rig.NeedTools(t, "sqlite3")
	first, seeds, steps := uint64(1), uint64(1), 70
	if os.Getenv("FICUS_SOAK") != "" {
		seeds, steps = 12, 300
	}
	if text := os.Getenv("FICUS_SEED"); text != "" {
		var err error
		first, err = strconv.ParseUint(text, 10, 64)
		rig.Check(t, err)
	}
	for seed := first; seed < first+seeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			m := start(t, seed)
			for range steps {
				m.step()
			}
			m.finish()
		})
	}
}

func start(t *testing.T, seed uint64) *mix {
	m := &mix{Rand: rand.New(rand.NewPCG(seed, 0)), t: t, proofs: map[string]int{}, wasLocal: map[[sha256.Size]byte]bool{}}
	t.Cleanup(func() {
		if t.Logf("claims checked: %v", m.proofs); t.Failed() {
			t.Log(strings.Join(m.said, "\n"))
		}
	})
	for _, n := range rig.Volume(t, "a", "b", "c") {
		m.members = append(m.members, &member{Node: n, joined: true})
	}
	disk := t.TempDir()
	rig.Exec(t, "/", nil, "mount", "-t", "tmpfs", "-o", "size=100m", "small", disk).OK(t, "mount a small disk")
	t.Cleanup(func() { rig.Exec(t, "/", nil, "umount", "--lazy", disk).OK(t, "unmount it") })
	a, d, e := m.members[0], &member{Node: rig.NewNode(t, "d"), joined: true, onDemand: true}, &member{Node: rig.NewNode(t, "e")}
	e.Home = filepath.Join(disk, "home")
	d.Start()
	e.Start()
	d.JoinOnDemand(a.Node)
	m.members = append(m.members, d, e)
	a.Sh(`mkdir p s; ficus graft create g; ficus policy set . '*.o' --local; ficus policy set g '*.o' --local
		ficus policy set . '*.img' --within 1h; ficus policy set . '*.pdf' --on d
		sqlite3 db 'pragma journal_mode=wal; create table t(x)'; sqlite3 s/db 'create table t(x)'
		ficus strict on s --voters a,b,c; ficus sync`)
	return m
}

func pick[T any](m *mix, options ...T) T { return options[m.IntN(len(options))] }

func (m *mix) path() string { return filepath.Join(pick(m, folders...), pick(m, names...)) }

// try runs a script that may fail for a reason that the test has given it.
func (m *mix) try(n *member, format string, args ...any) rig.Result {
	script := fmt.Sprintf(format, args...)
	result := n.Try(script)
	m.said = append(m.said, fmt.Sprintf("%s$ %s: %d %s", n.Name, script, result.Status, strings.TrimSpace(result.Err)))
	return result
}

// text is a command that prints bytes which nothing else has.
func (m *mix) text() string {
	return fmt.Sprintf("{ echo %d; head -c %d /dev/urandom; }", len(m.said), pick(m, 300, 1000, 200_000))
}

func (m *mix) step() {
	n, path := pick(m, m.members...), m.path()
	if !n.joined {
		m.join(n)
		return
	}
	switch roll := m.IntN(100); {
	case roll < 22:
		m.try(n, "%s > %s", m.text(), path)
	case roll < 28:
		m.try(n, "%s > %[2]s; %[1]s > %[2]s; %[1]s >> %[2]s", m.text(), path)
	case roll < 33:
		m.try(n, "%s > %[2]s.tmp; mv %[2]s.tmp %[2]s", m.text(), path)
	case roll < 39:
		m.try(n, "mv %s %s", m.path(), path)
	case roll < 43:
		m.try(n, "rm %s", path)
	case roll < 48:
		path = "db"
		m.try(n, "sqlite3 db 'insert into t values (randomblob(5000))'")
	case roll < 54:
		path = m.writeStrictly(n)
	case roll < 63:
		m.toggle(n)
	case roll < 68:
		m.try(n, "ficus sync")
	case roll < 71:
		m.restart(n)
	case roll < 73:
		m.try(n, "head -c 30M /dev/urandom > %s", path)
	case roll < 79:
		m.try(n, "ficus "+pick(m, "restore %s", "restore %s --at '3 seconds ago'", "pin %s", "unpin %s", "resolve %s --mine", "resolve %s --theirs"), pick(m, path, filepath.Dir(path)))
	case roll < 81:
		m.try(n, "ficus gc")
	case roll < 84:
		m.try(n, "ficus pin g")
	case roll < 87:
		m.giveUp(n, "leave --drop-local "+n.Path("g"))
	case roll < 95 && m.members[3].joined:
		n = m.members[3]
		m.giveUp(n, pick(m, "evict "+n.Path(path), "evict "+n.Dir, "node set --quota 0; ficus node set --quota 1GiB"))
	case slices.Index(m.members, n) >= 3:
		n.joined = !m.giveUp(n, "leave --drop-local "+n.Dir)
	}
	if strings.HasSuffix(path, ".o") && !strings.HasPrefix(path, "s/") && n.joined {
		for _, v := range stored(n, path, false) {
			m.wasLocal[v.sum] = true
		}
	}
	if n.joined {
		m.checkClaims(n, path, m.path())
	}
}

func (m *mix) join(n *member) {
	inviter := m.members[slices.IndexFunc(m.members, func(n *member) bool { return !n.offline })]
	if n.offline {
		m.toggle(n)
	}
	flag := ""
	if n.onDemand {
		flag = "--on-demand"
	}
	// It is a member even if some file does not fit.
	joined := n.Run(strings.Fields(fmt.Sprintf("join %s %s %s", flag, inviter.Must("invite", inviter.Dir), n.Dir))...)
	if m.said = append(m.said, fmt.Sprintf("%s joins: %+v", n.Name, joined)); joined.Status != 0 && !strings.Contains(joined.Err, "joined, but") {
		m.t.Fatalf("%s cannot join: %+v", n.Name, joined)
	}
	n.joined = true
}

// toggle keeps a majority of the voters online.
func (m *mix) toggle(n *member) {
	for _, other := range m.members {
		if other.offline && (other == n || slices.Index(m.members, n) < 3) {
			m.said, other.offline = append(m.said, other.Name+" goes online"), false
			if other.Must("online"); other == n {
				return
			}
		}
	}
	m.said, n.offline = append(m.said, n.Name+" goes offline"), true
	n.Must("offline")
}

func (m *mix) restart(n *member) {
	if m.IntN(2) == 0 {
		m.said = append(m.said, n.Name+" restarts")
		n.Restart()
		return
	}
	m.said = append(m.said, n.Name+" is killed")
	n.Kill()
	n.Start()
}

// writeStrictly checks the promise that what was synced is on a majority.
func (m *mix) writeStrictly(n *member) (path string) {
	row := fmt.Sprint(len(m.said))
	switch {
	case n.offline:
	case m.IntN(2) == 0:
		if m.try(n, "sqlite3 -cmd '.timeout 20000' s/db 'insert into t values (%s)'", row).Status == 0 {
			m.committed = append(m.committed, row)
		}
		return "s/db"
	case m.try(n, "%s | dd of=s/e.o conv=fsync status=none", m.text()).Status == 0:
		version := shown(n, "s/e.o")
		if holders := m.readers(version, m.members[:3]); len(holders) < 2 {
			m.t.Fatalf("%s has synced a strict file, which only these voters can read: %q", n.Name, holders)
		}
		m.proofs["strict"]++
	}
	return "s/e.o"
}

// finish ends every fault. The full replicas must then have all, and agree.
func (m *mix) finish() {
	a, e := m.members[0], m.members[4]
	for _, n := range m.members {
		n.Must("online")
	}
	if d := m.members[3]; d.joined {
		m.try(d, "%s > a", m.text())
		m.giveUp(d, "evict "+d.Dir)
	}
	a.Sh("ficus pin g; find . -size +20M -type f -delete")
	for range 2 {
		for _, n := range m.members {
			if n.joined {
				m.try(n, "ficus sync")
			}
		}
	}
	const listing = `find . -type f ! -name '*.o' ! -name '*.conflict-*' ! -name 'db-*' | sort`
	for _, n := range m.members[:4] {
		if n.joined {
			n.AwaitView()
			rig.Equal(m.t, n.Name+"'s files", n.Sh(listing), a.Sh(listing))
			rows := strings.Fields(n.Sh("sqlite3 -cmd '.timeout 20000' s/db 'pragma integrity_check; select x from t'"))
			if rows[0] != "ok" || slices.ContainsFunc(m.committed, func(row string) bool { return !slices.Contains(rows, row) }) {
				m.t.Fatalf("%s's strict database has %q, after the commits %q", n.Name, rows, m.committed)
			}
			rig.Equal(m.t, n.Name+"'s database", n.Sh("sqlite3 db 'pragma integrity_check'"), "ok")
		}
		n.Must("fsck")
	}
	e.Must("fsck")
	for _, kind := range []string{"where", "unsent", "policy check", "given up"} {
		if m.proofs[kind] == 0 {
			m.t.Errorf("no claim of the kind %q came up", kind)
		}
	}
}
