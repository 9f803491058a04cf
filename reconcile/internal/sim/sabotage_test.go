package sim

import (
	"cmp"
	"encoding/binary"
	"io"
	"slices"
	"strings"
	"testing"

	"ficus/api"
	"ficus/vv"
)

// oneWriter is a source of randomness that mints the same writer in every run.
type oneWriter vv.Writer

func (w oneWriter) Read(p []byte) (int, error) {
	return copy(p, binary.BigEndian.AppendUint64(nil, uint64(w))), nil
}

func skipPhaseTwo(n *node) {
	for _, lag := range n.replicator.Lags() {
		if lag.Updates > 0 {
			return
		}
	}
	must(n.Collect(n.replicator.Knowledge()))
}

// collectOnTimer drops whatever has been here since the node last looked.
func collectOnTimer() func(*node) {
	old := map[*node]vv.Vector{}
	return func(n *node) {
		must(n.Collect(old[n].Meet(n.replicator.Knowledge())))
		old[n] = n.replicator.Knowledge()
	}
}

// laterClockWins settles conflicts behind the judge's back.
func laterClockWins(n *node) {
	for _, conflict := range must(n.Conflicts()) {
		if conflict.Kind != api.UpdateUpdate || !n.writable() || !n.showsAll() {
			continue
		}
		latest := slices.MaxFunc(conflict.Versions, func(a, b api.Version) int { return cmp.Compare(a.Content.Time, b.Content.Time) })
		resolution := api.Resolution{Version: latest.Content.Stamp}
		for _, version := range conflict.Versions {
			resolution.Seen = append(resolution.Seen, version.Content.Stamp)
		}
		check(n.Resolve(conflict.Place, resolution))
	}
}

func TestJudgeCatchesBrokenRules(t *testing.T) {
	for _, test := range []struct {
		name string
		sabotage
		want failureKind
	}{
		{"skip phase two", sabotage{collect: skipPhaseTwo}, collectedEarly},
		{"collect on a timer", sabotage{collect: collectOnTimer()}, collectedEarly},
		{"never collect", sabotage{collect: func(*node) {}}, neverCollected},
		{"reuse a writer id", sabotage{random: func(name string) io.Reader { return oneWriter(vv.Writer(name[0]) << 32) }}, lostUpdate},
		{"let the later clock win", sabotage{afterPull: laterClockWins}, lostUpdate},
	} {
		t.Run(test.name, func(t *testing.T) {
			t.Parallel()
			for seed := 1; seed <= 300; seed++ {
				w, f := history(seed, test.sabotage)
				if f == nil || f.failureKind != test.want {
					continue
				}
				script, f := shrink(w.script, test.sabotage, f)
				t.Logf("seed %d: %v\n%s", seed, f, strings.Join(script, "\n"))
				if innocent := play(script, sabotage{}); innocent != nil || len(script) > 15 {
					t.Errorf("the script has %d lines, and under the real rules gives: %v", len(script), innocent)
				}
				return
			}
			t.Errorf("no history was charged with %q", test.want)
		})
	}
}

func TestSeedReplaysExactly(t *testing.T) {
	trace := func(w *world) (lines []string) {
		for _, n := range w.nodes {
			snapshot := must(n.Snapshot())
			check(snapshot.Each(func(object *api.Object) error {
				lines = append(lines, string(encode(object)))
				return nil
			}))
			snapshot.Close()
			check(n.Events(0, func(event api.Event) bool {
				lines = append(lines, string(event.Kind)+" "+event.Path)
				return true
			}))
			lines = append(lines, n.view.listing()...)
		}
		return append(lines, w.script...)
	}
	for seed := 1; seed <= scale(30, 300); seed++ {
		first, _ := history(seed, sabotage{})
		second, _ := history(seed, sabotage{})
		if !slices.Equal(trace(first), trace(second)) {
			t.Errorf("seed %d gave two histories", seed)
		}
	}
}
