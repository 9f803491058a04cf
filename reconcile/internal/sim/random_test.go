package sim

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

var (
	histories = flag.Int("histories", 0, "how many random histories to run (default 2000)")
	firstSeed = flag.Int("seed", 1, "the seed of the first history")
)

func historyCount() int { return cmp.Or(*histories, scale(2000, 100_000)) }

// scale picks the size of a test. With -short it is a twentieth, and so it is under the
// race detector, which only slows a simulator that has one thread of control.
func scale(usual, soak int) int {
	info, _ := debug.ReadBuildInfo()
	switch {
	case os.Getenv("FICUS_SOAK") != "":
		return soak
	case testing.Short(), info != nil && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}):
		return usual / 20
	}
	return usual
}

// shrink drops lines and options for as long as the script fails in the same way.
func shrink(script []string, s sabotage, f *failure) ([]string, *failure) {
	try := func(shorter []string) {
		if again := play(shorter, s); again != nil && again.failureKind == f.failureKind {
			script, f = shorter, again
		}
	}
	for before := ""; before != strings.Join(script, "\n"); {
		before = strings.Join(script, "\n")
		for size := len(script) / 2; size > 0; size /= 2 {
			for end := len(script); end > size; end = min(end-size, len(script)) {
				try(slices.Delete(slices.Clone(script), end-size, end))
			}
		}
		for i := range script {
			for _, word := range strings.Fields(script[i]) {
				simpler := slices.Clone(script)
				if nodes, found := strings.CutPrefix(word, "nodes="); found && len(nodes) > 2 {
					simpler[i] = strings.Replace(script[i], word, word[:len(word)-1], 1)
					try(simpler)
				} else if !found && strings.Contains(word, "=") && !strings.HasPrefix(word, "seed=") {
					simpler[i] = strings.Replace(script[i], " "+word, "", 1)
					try(simpler)
				}
			}
		}
	}
	return script, f
}

func TestRandomHistories(t *testing.T) {
	const enough = 10
	// Worlds are small and short-lived, so the collector would run all the time.
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(256 << 20))
	var next, failures atomic.Int64
	var workers sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for i := int(next.Add(1)); i <= historyCount() && failures.Load() < enough; i = int(next.Add(1)) {
				seed := *firstSeed + i - 1
				watchdog := time.AfterFunc(10*time.Minute, func() { panic(fmt.Sprintf("seed %d hangs", seed)) })
				if w, f := history(seed, sabotage{}); f != nil {
					failures.Add(1)
					script, f := shrink(w.script, sabotage{}, f)
					t.Errorf("seed %d: %v\n\n%s\n\n", seed, f, strings.Join(script, "\n"))
				}
				if watchdog.Stop(); i%1000 == 0 {
					t.Logf("%d histories", i)
				}
			}
		})
	}
	workers.Wait()
}
