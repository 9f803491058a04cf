package sim

import (
	"fmt"
	"testing"

	"ficus/api"
	"ficus/physical"
)

func TestAnEditOfAFileThatWasMadeUnnamedArrives(t *testing.T) {
	c := newCluster(2, 0, 1)
	a, b := c.replicas[0], c.replicas[1]
	file, stat, err := a.CreateFile(api.Place{Parent: api.Root}, api.Spec{Mode: 0o644})
	check(err)
	must(a.Link(stat.ID, top("f")))
	check(file.Close())
	for _, text := range []string{"one", "two"} {
		a.write(top("f"), text)
		a.write(top(text), text)
		if b.pull(a); b.read(top("f")) != text {
			t.Errorf("it has %q, not %q", b.read(top("f")), text)
		}
	}
}

// There are more files than a pull lists at once, and the power fails while they are
// being published. One is removed before the merge can be finished.
func TestACutAmongArrivalsLosesAndRevivesNothing(t *testing.T) {
	files := scale(2*api.MaxFetch+100, 100_000)
	c := newCluster(2, 0, 512)
	a, b := c.replicas[0], c.replicas[1]
	name := func(i int) api.Place { return top(fmt.Sprint(i)) }
	for i := range files {
		content := a.Content(api.Ref{})
		size := must(content.WriteAt([]byte(name(i).Name), 0))
		must(a.Put(name(i), api.Spec{Kind: api.KindFile}, must(content.Seal(int64(size))), 0, nil))
		content.Close()
	}
	var cut *physical.Replica
	b.Watch(func([]api.Change) {
		if cut == nil {
			check(b.Sync())
			cut = must(b.Restart())
		}
	})
	b.pull(a)
	if _, err := cut.Lookup(name(files - 1)); err == nil {
		t.Fatal("the cut came after the last file")
	}
	check(cut.Unlink(name(0)))
	b.start(cut)
	a.pull(b)
	for _, r := range c.replicas {
		if _, err := r.Lookup(name(0)); err == nil {
			t.Error("the removed file is back")
		}
	}
	for i := 1; i < files; i++ {
		if got := b.read(name(i)); got != name(i).Name {
			t.Fatalf("file %d has %q", i, got)
		}
	}
}
