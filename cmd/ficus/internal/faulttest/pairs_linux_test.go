package faulttest

import (
	"strings"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

// smallMember joins a volume, and then has only so much room.
func smallMember(t *testing.T, inviter *rig.Node, room int64, flags ...string) (*rig.Node, *disk) {
	n, d := nodeOnDisk(t, "small", smallDisk)
	n.Start()
	n.Must(append([]string{"join", inviter.Must("invite", inviter.Dir), n.Dir}, flags...)...)
	d.takeSpace(free(t, n.Dir) - room)
	return n, d
}

func TestTheCacheGivesWayBeforeHistoryAndWrites(t *testing.T) {
	t.Parallel()
	a := rig.Volume(t, "a")[0]
	writeNoise(a, "film", 24*mib)
	n, _ := smallMember(t, a, 20*mib, "--on-demand")
	removeNoise(n, "old", 1)
	n.Sh("cat film > /dev/null")
	writeNoise(n, "work", 6*mib)
	rig.Equal(t, "cut short", wasCutShort(n), false)
	expectClean(n)
}

func TestAStrictFolderSaysThatAVoterIsFull(t *testing.T) {
	t.Parallel()
	a := rig.Volume(t, "a", "b")[0]
	n, d := smallMember(t, a, 8*mib)
	expectNoRoom := func(on *rig.Node, script string) {
		t.Helper()
		if got := on.Try(script); !strings.Contains(got.Err, "No space left") {
			t.Fatalf("%s: %s: %+v", on.Name, script, got)
		}
	}
	const large = "head -c 12M /dev/urandom | dd conv=fsync bs=1M status=none of="
	a.Sh("mkdir two three; ficus strict on two --voters a,small; ficus strict on three --voters a,b,small")
	expectNoRoom(a, large+"two/f")
	a.Sh("rm two/f; echo fits | dd conv=fsync of=two/g")
	n.Expect("two/g", "fits\n")

	a.Sh(large + "three/f")
	expectNoRoom(n, "cat three/f")
	d.releaseSpace()
	rig.Eventually(t, "the file comes", func() bool { return n.Try("cmp three/f "+a.Path("three/f")).Status == 0 })
}
