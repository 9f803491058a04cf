package nettest

import (
	"errors"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"ficus/cmd/ficus/internal/rig"
)

// The times that docs/strict.md promises.
const (
	refusal  = 5 * time.Second
	takeover = 10 * time.Second
)

// strictLAN gives some voters of the strict folder s.
func strictLAN(t *testing.T, size int, reads string) []*host {
	t.Helper()
	names := strings.Split("abcde"[:size], "")
	hosts := lan(t, nil, names...)
	hosts[0].Sh("mkdir s; ficus sync")
	hosts[0].Must("strict", "on", hosts[0].Path("s"), "--voters", strings.Join(names, ","), "--reads", reads)
	return hosts
}

// isolate cuts some hosts off from the rest. With none, it heals the network.
func isolate(hosts []*host, minority ...*host) {
	for _, h := range hosts {
		var rules []string
		for _, other := range hosts {
			if slices.Contains(minority, h) != slices.Contains(minority, other) {
				rules = append(rules, from(other)+"drop")
			}
		}
		h.filter(rules...)
	}
}

func (h *host) within(limit time.Duration, what string, do func()) {
	h.t.Helper()
	began := time.Now()
	do()
	if h.t.Logf("%s: %s took %v", h.Name, what, time.Since(began).Round(time.Millisecond)); time.Since(began) > limit {
		h.t.Errorf("that is more than %v", limit)
	}
}

func (h *host) expectErrno(what string, err error, want syscall.Errno) {
	h.t.Helper()
	if !errors.Is(err, want) {
		h.t.Fatalf("%s: %s gave %v, not %v", h.Name, what, err, want)
	}
}

func TestAMinorityRefusesWrites(t *testing.T) {
	t.Parallel()
	hosts := strictLAN(t, 3, "local")
	a, b := hosts[0], hosts[1]
	b.Write("s/f", "old")
	a.Expect("s/f", "old")
	isolate(hosts, a)
	a.within(refusal, "refusing", func() {
		a.expectErrno("a write", os.WriteFile(a.Path("s/f"), []byte("fork"), 0o644), syscall.EHOSTUNREACH)
	})
	b.within(takeover, "a write without a", func() { b.Write("s/f", "new") })
	a.Expect("s/f", "old")
	a.Write("outside", "as before")
	isolate(hosts)
	a.AwaitView()
	a.Expect("s/f", "new")

	a.Must("strict", "on", a.Path("s"), "--reads", "fresh")
	a.Expect("s/f", "new")
	isolate(hosts, a)
	b.Write("s/f", "newer")
	_, err := os.ReadFile(a.Path("s/f"))
	a.expectErrno("a fresh read", err, syscall.EHOSTUNREACH)
	a.Sh("ls -l")
	isolate(hosts)
	a.AwaitView()
	a.Expect("s/f", "newer")
	a.ExpectConflicts()
}

func TestAnotherTakesOverFromAPrimaryThatIsGone(t *testing.T) {
	t.Parallel()
	hosts := strictLAN(t, 3, "local")
	a, b, c := hosts[0], hosts[1], hosts[2]
	file, err := os.Create(a.Path("s/f"))
	rig.Check(t, err)
	defer func() { _ = file.Close() }()
	rig.Check(t, syscall.Flock(int(file.Fd()), syscall.LOCK_EX))
	_, err = file.WriteString("synced")
	rig.Check(t, errors.Join(err, file.Sync()))

	// It has control, and a lease, when the others stop hearing it.
	rig.Check(t, file.Chmod(0o644))
	b.Pause()
	c.Pause()
	_, err = file.WriteString(", and not spread")
	isolate(hosts, a)
	b.Resume()
	c.Resume()
	rig.Check(t, err)
	b.within(takeover, "taking over", func() { b.Sh(`flock s/f -c 'test "$(cat s/f)" = synced && echo taken > s/f'`) })
	a.expectErrno("fsync", file.Sync(), syscall.EHOSTUNREACH)

	isolate(hosts)
	a.AwaitView()
	a.expectErrno("a write without the lock", os.WriteFile(a.Path("s/g"), nil, 0o644), syscall.ENOLCK)
	_ = file.Close() // says what fsync did
	rig.Eventually(t, "a may write again", func() bool { return os.WriteFile(a.Path("s/g"), nil, 0o644) == nil })
	a.Sync()
	for _, h := range hosts {
		h.Expect("s/f", "taken\n")
		h.ExpectConflicts("s/f update/update")
	}
	c.Must("resolve", c.Path("s/f"), "--theirs")
	b.Expect("s/f", "synced, and not spread")
}
