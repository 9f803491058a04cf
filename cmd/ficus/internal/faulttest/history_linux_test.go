package faulttest

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"ficus/cmd/ficus/internal/rig"
)

// earlier counts the versions in history at or below a path.
func earlier(n *rig.Node, path string) int {
	n.T.Helper()
	return strings.Count(n.Run("history", n.Path(path), "--json").Out, `"ended":{`)
}

func wasCutShort(n *rig.Node) bool {
	n.T.Helper()
	cut := strings.Contains(n.Must("status"), "cut short")
	rig.Equal(n.T, "what the JSON says of that", strings.Contains(n.Must("status", "--json"), `"cut_short_at":"`), cut)
	return cut
}

// removeNoise puts files of 4 MiB in history.
func removeNoise(n *rig.Node, dir string, files int) {
	n.T.Helper()
	for i := range files {
		writeNoise(n, fmt.Sprint(dir, "/", i), 4*mib)
	}
	n.Sh("rm -r " + dir)
}

func TestHistoryGivesWayByWorthAcrossVolumes(t *testing.T) {
	t.Parallel()
	const size = 4 * mib
	n, _ := onSmallDisk(t, 60*mib)
	n.Must("graft", "create", n.Path("g"))
	// In order of age: a copy that frees nothing, two only versions, and a busy file.
	writeNoise(n, "live", size)
	n.Sh("cp live copy; rm copy")
	removeNoise(n, "g/old", 1)
	removeNoise(n, "new", 1)
	for i := range 9 {
		n.Write("g/busy", string(noise(fmt.Sprint(i), size)))
	}
	kept := func() string {
		return fmt.Sprint(earlier(n, "copy"), earlier(n, "g/old"), earlier(n, "new"), min(1, earlier(n, "g/busy")))
	}
	rig.Equal(t, "cut short while there is room", wasCutShort(n), false)

	var stages []string
	for i := 0; os.WriteFile(n.Path(fmt.Sprint("more", i)), noise(fmt.Sprint("more", i), 2*mib), 0o644) == nil; i++ {
		if now := kept(); len(stages) == 0 || stages[len(stages)-1] != now {
			stages = append(stages, now)
		}
	}
	rig.Equal(t, "what history had as the disk filled", strings.Join(stages, ", "), "1 1 1 1, 1 1 1 0, 1 0 1 0, 1 0 0 0")
	rig.Equal(t, "cut short", wasCutShort(n), true)
	if got := n.Run("restore", n.Path("new")); got.Status != 1 || !strings.Contains(got.Err, `new/0": history no longer has`) {
		t.Errorf("the restore of what is lost: %+v", got)
	}
	expectClean(n)
}

func TestHistoryStaysForWhatCannotFitAnyway(t *testing.T) {
	t.Parallel()
	n, d := onSmallDisk(t, 30*mib)
	// Before there is a peer: history also keeps a half-written file that one has seen.
	removeNoise(n, "d", 4)
	peer := rig.NewNode(t, "peer")
	peer.Start()
	peer.Join(n)
	arrive := func(path string, size int) rig.Result {
		peer.Must("offline")
		writeNoise(peer, path, size)
		peer.Must("online")
		return n.Run("sync")
	}
	rig.Equal(t, "the status of a sync that cannot fit", arrive("huge", 40*mib).Status, 1)
	rig.Equal(t, "the status of a huge fallocate", n.Try("fallocate -l 1G reserved").Status, 1)
	peer.Sh("rm huge")
	n.Sync()
	rig.Equal(t, "history", earlier(n, "d"), 4)

	// Another program leaves less than history could make up for.
	d.takeSpace(everything)
	expectFull(n)
	rig.Equal(t, "history after a write in vain", earlier(n, "d"), 4)
	d.releaseSpace()

	arrive("fits", 20*mib).OK(t, "a sync that history makes room for")
	expectNoise(n, "fits", 20*mib)
	rig.Equal(t, "history after that", earlier(n, "d"), 2)
}

func TestARestoreOnAFullDiskDropsNothing(t *testing.T) {
	t.Parallel()
	n, d := onSmallDisk(t, 60*mib)
	then := time.Now().Format(time.RFC3339Nano)
	removeNoise(n, "d", 10)
	n.Sh("sync .")
	d.takeSpace(free(t, d.dir) - 12*mib)
	n.Must("restore", n.Path("d"))
	n.Must("restore", n.Dir, "--at", then, "--exact")
	n.Must("restore", n.Path("d"))
	for i := range 10 {
		expectNoise(n, fmt.Sprint("d/", i), 4*mib)
	}
	rig.Equal(t, "cut short", wasCutShort(n), false)
}

func TestHistoryKeepsToItsShareOnlyOnAShortDisk(t *testing.T) {
	t.Parallel()
	n, d := onSmallDisk(t, 80*mib)
	removeNoise(n, "d", 10)
	n.Must("node", "set", "--history-share", "1%")
	n.Must("gc")
	rig.Equal(t, "history while there is room", earlier(n, "d"), 10)

	n.Must("node", "set", "--history-share", "50%")
	d.takeSpace(38 * mib)
	n.Must("node", "set", "--history-share", "40%")
	rig.Equal(t, "history within its share", earlier(n, "d"), 10)
	n.Must("node", "set", "--history-share", "7%") // of some 440 MiB
	rig.Equal(t, "history beyond its share", earlier(n, "d"), 7)
}
