package nettest

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"ficus/cmd/ficus/internal/rig"
)

// quiet is longer than any pause between the rounds of a replica that hears news.
const quiet = 3500 * time.Millisecond

// cpu returns the processor time that the host's daemon has used.
func (h *host) cpu() time.Duration {
	h.t.Helper()
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", h.PID()))
	rig.Check(h.t, err)
	var used time.Duration
	for _, field := range strings.Fields(string(stat))[13:15] {
		ticks, err := strconv.Atoi(field)
		rig.Check(h.t, err)
		used += time.Duration(ticks) * 10 * time.Millisecond
	}
	return used
}

// awaitQuiet waits for a spell in which no host gets a byte over TCP, and none
// uses a twentieth of a processor.
func awaitQuiet(t *testing.T, hosts ...*host) {
	t.Helper()
	measure := func() (packets int, cpu []time.Duration) {
		for _, h := range hosts {
			packets, cpu = packets+h.packets(0), append(cpu, h.cpu())
		}
		return packets, cpu
	}
	for _, h := range hosts {
		h.filter("tcp flags psh counter")
	}
	for _, h := range hosts {
		h.Write(h.Name, "text")
	}
	hosts[0].Sync()
	hosts[0].Sh("rm b")
	began := time.Now()
	since, packets, cpu := began, 0, []time.Duration(nil)
	rig.Eventually(t, "the daemons are quiet", func() bool {
		time.Sleep(quiet / 10)
		packetsNow, cpuNow := measure()
		busy := packetsNow != packets || packets == 0
		for i := range cpu {
			busy = busy || cpuNow[i]-cpu[i] > quiet/20
		}
		if busy {
			since, packets, cpu = time.Now(), packetsNow, cpuNow
		}
		return time.Since(since) >= quiet
	})
	t.Logf("quiet after %v; then the first daemon used %v in %v", since.Sub(began).Round(time.Millisecond), hosts[0].cpu()-cpu[0], quiet)
}

func TestIdleDaemonsGoQuietWithAMemberAbsent(t *testing.T) {
	t.Parallel()
	a, b, c := trio(t)
	c.Stop()
	awaitQuiet(t, a, b)
	rig.Equal(t, "deleted names kept", b.Status().Tombstones, 1)
}

func TestIdleDaemonsGoQuietAlsoBesideAClone(t *testing.T) {
	t.Parallel()
	a, b, c := trio(t)
	awaitQuiet(t, a, b, c)

	// c's machine gets a copy of a's home instead.
	c.Must("leave", c.Dir)
	c.Stop()
	c.Node = a.Clone(func(clone *rig.Node) { clone.Wrap, clone.Listen = c.Wrap, c.Listen })
	c.awaitLink(b, true)
	awaitQuiet(t, a, b, c)
	rig.AwaitCollection(a.Node, b.Node, c.Node)
	a.SameTree(c.Dir)
}
