package physical_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"ficus/api"
	"ficus/physical"
)

// diarist is a lone replica, with a clock that the test moves.
type diarist struct {
	*physical.Replica
	t   *testing.T
	now time.Time
}

func (d *diarist) check(err error) {
	d.t.Helper()
	if err != nil {
		d.t.Fatal(err)
	}
}

func newDiarist(t *testing.T) *diarist {
	d := &diarist{t: t, now: time.Unix(1_800_000_000, 0)}
	var err error
	d.Replica, err = physical.NewMemory(api.VolumeID{1}, 1, physical.Options{Now: func() time.Time { return d.now }, Rand: rand.NewChaCha8([32]byte{})})
	d.check(err)
	d.check(d.PutMember(api.Member{ID: 1, Name: "a"}))
	return d
}

// save renames a new file over "f", after some time.
func (d *diarist) save(after time.Duration, text string) {
	d.t.Helper()
	d.now = d.now.Add(after)
	temporary := api.Place{Parent: api.Root, Name: "tmp"}
	file, _, err := d.CreateFile(temporary, api.Spec{Mode: 0o644})
	d.check(err)
	_, err = file.WriteAt([]byte(text), 0)
	d.check(err)
	d.check(file.Close())
	d.check(d.Rename(temporary, api.Place{Parent: api.Root, Name: "f"}, api.RenameReplace))
}

func (d *diarist) expectAfter(wait time.Duration, want string) {
	d.t.Helper()
	d.now = d.now.Add(wait)
	_, err := d.Collect(d.Status().Knowledge)
	d.check(err)
	_, err = d.Sweep(context.Background())
	d.check(err)
	history, err := d.History("f")
	d.check(err)
	var texts []string
	for _, revision := range history {
		content := d.Content(revision.Content.Data)
		text, err := io.ReadAll(io.NewSectionReader(content, 0, revision.Content.Data.Size))
		content.Close()
		d.check(err)
		texts = append(texts, string(text))
	}
	if got := strings.Join(texts, " "); got != want {
		d.t.Fatalf("history has %q, want %q", got, want)
	}
}

// expectRestore looks for a text in each thing that a restore reports or returns.
func (d *diarist) expectRestore(restoring physical.Restoring, want ...string) {
	d.t.Helper()
	var got []string
	restoring.Report = func(path string, err error) { got = append(got, fmt.Sprint(path, ": ", err)) }
	if err := d.Restore(context.Background(), restoring); err != nil {
		got = append(got, err.Error())
	}
	if !slices.EqualFunc(got, want, strings.Contains) {
		d.t.Fatalf("the restore said %q, want %q", got, want)
	}
}

func TestHistoryKeepsWhatAWriterLeftBeforeItsHandleIsReleased(t *testing.T) {
	d := newDiarist(t)
	first, stat, err := d.CreateFile(api.Place{Parent: api.Root, Name: "f"}, api.Spec{Mode: 0o644})
	d.check(err)
	_, err = first.WriteAt([]byte("one"), 0)
	d.check(err)
	d.check(first.Flush())
	second, err := d.Open(stat.ID, stat.Generation, api.ReadWrite)
	d.check(err)
	_, err = second.WriteAt([]byte("two"), 0)
	d.check(err)
	d.check(second.Close())
	d.check(first.Close())
	d.expectAfter(0, "two one")
}

func TestHistoryKeepsTheOpenedVersionAfterASealThatChangedNothing(t *testing.T) {
	d := newDiarist(t)
	d.save(0, "one")
	stat, err := d.Lookup(api.Place{Parent: api.Root, Name: "f"})
	d.check(err)
	file, err := d.Open(stat.ID, stat.Generation, api.ReadWrite)
	d.check(err)
	for _, text := range []string{"one", "two", "tre"} {
		_, err = file.WriteAt([]byte(text), 0)
		d.check(err)
		d.check(file.Sync())
	}
	d.check(file.Close())
	d.expectAfter(0, "tre one")
}

func TestHistoryThinsWithAgeAndExpires(t *testing.T) {
	d := newDiarist(t)
	d.save(0, "old")
	d.save(time.Hour, "1")
	during := api.TimeOf(d.now.Add(90 * time.Second))
	for _, text := range []string{"2", "3", "4"} {
		d.save(time.Minute, text)
	}
	d.save(20*time.Minute, "5")
	d.save(time.Minute, "6")
	d.save(time.Minute, "new")
	d.expectAfter(0, "new 6 5 4 3 2 1 old")
	d.expectAfter(2*time.Hour, "new 6 4 old")
	d.expectAfter(48*time.Hour, "new 6 old")

	// What stood then is gone, so the last version kept before it stands in.
	d.expectRestore(physical.Restoring{Path: "f", At: &during}, "f: history no longer has that version; it got the one that stood until")
	d.expectAfter(0, "old new old")
	d.expectAfter(29*24*time.Hour, "old new")
	d.expectAfter(2*24*time.Hour, "old")
}

func (d *diarist) count() (versions, events int) {
	d.t.Helper()
	history, err := d.History("f")
	d.check(err)
	d.check(d.Events(0, func(api.Event) bool { events++; return true }))
	return len(history), events
}

func TestAFileThatIsWrittenAllDayFloodsNeitherHistoryNorTheLog(t *testing.T) {
	d := newDiarist(t)
	d.save(0, "before")
	stat, err := d.Lookup(api.Place{Parent: api.Root, Name: "f"})
	d.check(err)
	file, err := d.Open(stat.ID, stat.Generation, api.ReadWrite)
	d.check(err)
	d.check(file.Truncate(1 << 30))
	start := api.TimeOf(d.now)
	for i := range 24 * 60 * 3 {
		d.now = d.now.Add(20 * time.Second)
		_, err := file.WriteAt(fmt.Append(nil, i), 0)
		d.check(errors.Join(err, file.Sync()))
		seen, err := d.Snapshot() // as a connected peer would
		d.check(err)
		if seen.Close(); i%100 == 99 {
			d.check(d.TrimHistory(48 * time.Hour))
		}
	}
	d.check(errors.Join(file.Close(), d.TrimHistory(48*time.Hour)))
	if versions, events := d.count(); versions < 8 || versions > 25 || events > 60 {
		t.Errorf("a day of writing left %d versions and %d events", versions, events)
	}
	d.expectRestore(physical.Restoring{Path: "f", At: new(start + api.Time(20*time.Hour+time.Second))}, "it got the one that stood until")
	d.expectRestore(physical.Restoring{Path: "f", At: &start}, "f: <nil>")
}

func TestARestoreSaysThatAPassingStateWasNeverKept(t *testing.T) {
	d := newDiarist(t)
	d.save(0, "0")
	stat, err := d.Lookup(api.Place{Parent: api.Root, Name: "f"})
	d.check(err)
	file, err := d.Open(stat.ID, stat.Generation, api.ReadWrite)
	d.check(err)
	for _, text := range []string{"1", "2", "3"} {
		d.now = d.now.Add(time.Second)
		_, err := file.WriteAt([]byte(text), 0)
		d.check(errors.Join(err, file.Sync()))
	}
	d.check(file.Close())
	d.expectRestore(physical.Restoring{Path: "f", At: new(api.TimeOf(d.now) - 1)}, "it got the one that stood until")
	d.expectAfter(0, "0 3 0")
}

func TestATimeThatHasExpiredIsRefused(t *testing.T) {
	d := newDiarist(t)
	d.save(time.Hour, "first")
	early := api.TimeOf(d.now)
	d.save(time.Hour, "second")
	expired := api.TimeOf(d.now)
	d.save(40*24*time.Hour, "third")
	d.expectAfter(0, "third second")
	if reach, err := physical.ReachOf(d.Replica); err != nil || reach != (physical.Reach{Since: expired}) {
		t.Fatalf("the reach is %+v, not since %d: %v", reach, expired, err)
	}
	d.expectRestore(physical.Restoring{At: &early, Exact: true}, "goes back only to")
	d.expectRestore(physical.Restoring{At: &expired, Exact: true}, "f: <nil>")
	d.expectAfter(0, "second third second")
}

// One merge or resolution can edit a file and remove another at the same instant.
func TestARemovedFileComesBackAsItWasRemoved(t *testing.T) {
	for name, want := range map[string][]string{"": {"f: <nil>", "other: <nil>"}, "f": {"f: <nil>"}} {
		d := newDiarist(t)
		f, other := api.Place{Parent: api.Root, Name: "f"}, api.Place{Parent: api.Root, Name: "other"}
		d.save(0, "old")
		_, err := d.Create(other, api.Spec{Kind: api.KindFile})
		d.check(err)
		stat, err := d.Lookup(f)
		d.check(err)
		d.now = d.now.Add(time.Hour)
		file, err := d.Open(stat.ID, stat.Generation, api.ReadWrite)
		d.check(err)
		_, err = file.WriteAt([]byte("new"), 0)
		d.check(errors.Join(err, file.Close()))
		_, err = d.SetAttr(stat.ID, api.AttrChange{Mode: new(api.Mode(0o600))})
		d.check(errors.Join(err, d.Unlink(other)))
		d.now = d.now.Add(time.Second)
		d.check(d.Unlink(f))

		d.expectRestore(physical.Restoring{Path: name}, want...)
		d.expectAfter(0, "new new old")
		if stat, err = d.Lookup(f); stat.Mode != 0o600 {
			t.Errorf("restoring %q gave the mode %o: %v", name, stat.Mode, err)
		}
	}
}
