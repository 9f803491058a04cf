package sim

import (
	"flag"
	"fmt"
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
	histories = flag.Int("histories", 2000, "how many random histories to run")
	firstSeed = flag.Int("seed", 1, "the seed of the first history")
)

// shrink drops lines and options for as long as the script fails in the same way.
func shrink(script []string, s sabotage, f *failure) ([]string, *failure) {
	try := func(shorter []string) bool {
		again := play(shorter, s)
		if again == nil || again.charge != f.charge {
			return false
		}
		script, f = shorter, again
		return true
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
	var next, failures atomic.Int64
	var workers sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for i := int(next.Add(1)); i <= *histories && failures.Load() < enough; i = int(next.Add(1)) {
				seed := *firstSeed + i - 1
				watchdog := time.AfterFunc(2*time.Minute, func() { panic(fmt.Sprintf("seed %d hangs", seed)) })
				if w, f := history(seed, sabotage{}); f != nil {
					failures.Add(1)
					script, f := shrink(w.script, sabotage{}, f)
					t.Errorf("seed %d: %v\n\n%s\n\n", seed, f, strings.Join(script, "\n"))
				}
				watchdog.Stop()
			}
		})
	}
	workers.Wait()
}

func TestMain(m *testing.M) {
	// Worlds are small and short-lived, so the collector would run all the time.
	debug.SetGCPercent(-1)
	debug.SetMemoryLimit(256 << 20)
	m.Run()
}
