package posixtest

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"ficus/cmd/ficus/internal/rig"
)

// An undumpable program, like ssh-agent, hides its mappings even from its own user.
func TestAnUndumpableProgramHoldsBackOnlyWhatItMayHaveMapped(t *testing.T) {
	m := newMachine(t)
	rig.NeedTools(t, "perl")
	a, b := m.user("a", alice), m.user("b", bob)
	a.Start()
	b.Start()
	a.Must("init", a.Dir)
	a.Sh("printf old | tee own inherited orphaned > open")
	b.Join(a)

	const opens, waits = `open F, "+<", $ARGV[0] or die;`, `$| = 1; print "ready\n"; <STDIN>;`
	hides := fmt.Sprintf("syscall(%d, %d, 0) == 0 or die;", unix.SYS_PRCTL, unix.PR_SET_DUMPABLE)
	maps := fmt.Sprintf("syscall(%d, 0, 4096, %d, %d, fileno F, 0) != -1 or die; close F;", unix.SYS_MMAP, unix.PROT_WRITE, unix.MAP_SHARED)
	var programs []*rig.Program
	for _, p := range []struct{ file, script string }{
		{"own", hides + opens + maps},
		{"inherited", opens + "if (fork) { close F; wait; exit }" + hides + maps},
		{"orphaned", opens + "exit if fork;" + hides + maps},
		{"open", opens},
		{"nothing", hides},
	} {
		programs = append(programs, b.Launch("perl", "-e", p.script+waits, p.file))
		rig.Equal(t, p.file, programs[len(programs)-1].Line(), "ready")
	}

	a.Sh("printf new | tee own inherited orphaned > open")
	a.Sync()
	const read = "for f in own inherited orphaned open; do cat $f; echo; done | xargs"
	rig.Equal(t, "b's files", b.Sh(read), "old old old new")
	for _, p := range programs {
		p.End()
	}
	rig.Eventually(t, "the changes are shown", func() bool { return !strings.Contains(b.Sh(read), "old") })
}
