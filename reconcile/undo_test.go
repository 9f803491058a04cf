package reconcile_test

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"ficus/api"
	"ficus/physical"
	"ficus/reconcile"
	"ficus/volume/policy"
)

// randomUser is a replica in memory, at which random operations are made.
type randomUser struct {
	*physical.Replica
	t          *testing.T
	replicator *reconcile.Replicator
	rand       *rand.Rand
	now        *time.Time
}

func newRandomUsers(t *testing.T, seed uint64) (a, b *randomUser) {
	now, random := new(time.Unix(1_800_000_000, 0)), rand.New(rand.NewPCG(seed, 0))
	var both [2]*randomUser
	for i := range both {
		clock := func() time.Time { return *now }
		options := physical.Options{Now: clock, Rand: rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(i)}), Placer: policy.Place}
		replica := must(physical.NewMemory(api.VolumeID{1}, api.MemberID(i+1), options))
		both[i] = &randomUser{Replica: replica, t: t, rand: random, now: now, replicator: must(reconcile.New(replica, reconcile.Options{Now: clock}))}
	}
	a, b = both[0], both[1]
	check(t, errors.Join(a.PutMember(api.Member{ID: 1, Name: "a"}), a.PutMember(api.Member{ID: 2, Name: "b"})))
	b.pull(a)
	return a, b
}

func (v *randomUser) tick() { *v.now = v.now.Add(time.Second) }

func (v *randomUser) pull(from *randomUser) {
	must(v.replicator.PullFrom(v.t.Context(), api.Member{ID: from.Self()}, from.replicator, nil))
	check(v.t, errors.Join(v.Publish(), v.Seal()))
}

// walk visits all that is shown, the root first.
func (v *randomUser) walk(top string, at api.Place, stat api.Stat, visit func(string, api.Place, api.Stat)) {
	if visit(top, at, stat); stat.Kind == api.KindDir {
		for _, entry := range must(v.ReadDir(stat.ID, "", 1000)) {
			v.walk(path.Join(top, entry.Name), api.Place{Parent: stat.ID, Name: entry.Name}, entry.Stat, visit)
		}
	}
}

// look describes each path: all that a program can see, but for inode numbers and ctimes.
func (v *randomUser) look() map[string]string {
	tree, firstNames := map[string]string{}, map[api.ObjectID]string{}
	v.walk("", api.Place{}, must(v.Stat(api.Root)), func(path string, _ api.Place, stat api.Stat) {
		// What has been shared stays so, unless it is a file and the policy says otherwise.
		local := v.IsLocal(stat.ID) && stat.Kind != api.KindDir && slices.Contains(strings.Split(path, "/"), "e.own")
		text := fmt.Sprintf("kind %d mode %o owner %d time %d local %t %s", stat.Kind, stat.Mode, stat.Owner, stat.Mtime, local, stat.Target)
		if stat.Kind == api.KindFile {
			file := must(v.Open(stat.ID, stat.Generation, api.ReadOnly))
			text += string(must(io.ReadAll(io.NewSectionReader(file, 0, stat.Size))))
			check(v.t, file.Close())
		}
		for _, name := range must(v.ListXattrs(stat.ID)) {
			text += fmt.Sprintf(" %s=%s", name, must(v.Xattr(stat.ID, name)))
		}
		if first, linked := firstNames[stat.ID]; linked {
			text += " = " + first
		} else {
			firstNames[stat.ID] = path
		}
		tree[path] = text
	})
	return tree
}

func (v *randomUser) write(at api.Place) error {
	var file api.File
	stat, err := v.Lookup(at)
	if err == nil {
		file, err = v.Open(stat.ID, stat.Generation, api.ReadWrite)
	} else {
		file, _, err = v.CreateFile(at, api.Spec{Mode: 0o644})
	}
	if err != nil {
		return err
	}
	_, err = file.WriteAt(fmt.Appendf(nil, "%02d", v.rand.IntN(20)), 0)
	return errors.Join(err, file.Close())
}

func (v *randomUser) removeAll(at api.Place, stat api.Stat) {
	if stat.Kind != api.KindDir {
		_ = v.Unlink(at)
		return
	}
	for _, entry := range must(v.ReadDir(stat.ID, "", 1000)) {
		v.removeAll(api.Place{Parent: stat.ID, Name: entry.Name}, entry.Stat)
	}
	_ = v.Rmdir(at)
}

// act makes one operation. Many make no sense, and are refused.
func (v *randomUser) act(peer *randomUser) {
	var places []api.Place
	var stats []api.Stat
	var dirs []api.ObjectID
	v.walk("", api.Place{}, must(v.Stat(api.Root)), func(_ string, at api.Place, stat api.Stat) {
		if places, stats = append(places, at), append(stats, stat); stat.Kind == api.KindDir {
			dirs = append(dirs, stat.ID)
		}
	})
	i, names := v.rand.IntN(len(places)), []string{"a", "b", "c", "d", "e.own"}
	at, stat, other := places[i], stats[i], places[v.rand.IntN(len(places))]
	some := api.Place{Parent: dirs[v.rand.IntN(len(dirs))], Name: names[v.rand.IntN(len(names))]}
	switch v.tick(); v.rand.IntN(24) {
	case 0, 1, 2:
		_, _ = v.Create(some, api.Spec{Kind: api.KindDir, Mode: 0o750})
	case 3, 4, 5:
		_ = v.write(some)
	case 6, 7:
		_ = v.write(at)
	case 8:
		temporary := api.Place{Parent: at.Parent, Name: "tmp"}
		_ = errors.Join(v.write(temporary), v.Rename(temporary, at, api.RenameReplace))
	case 9:
		_, _ = v.Create(some, api.Spec{Kind: api.KindSymlink, Mode: 0o777, Target: fmt.Sprint(v.rand.IntN(3))})
	case 10:
		_, _ = v.Link(stat.ID, some)
	case 11, 12, 13:
		_ = v.Rename(at, some, api.RenameReplace)
	case 14:
		_ = v.Rename(at, other, api.RenameExchange)
	case 15:
		if i > 0 {
			v.removeAll(at, stat)
		}
	case 16:
		_, _ = v.SetAttr(stat.ID, api.AttrChange{Mode: new(api.Mode(v.rand.IntN(0o1000))), Owner: new(api.Principal(v.rand.IntN(3)))})
	case 17:
		_, _ = v.SetAttr(stat.ID, api.AttrChange{Mtime: new(api.Time(v.rand.IntN(3)))})
	case 18:
		if v.RemoveXattr(stat.ID, "user.k") != nil {
			_ = v.SetXattr(stat.ID, "user.k", fmt.Append(nil, v.rand.IntN(3)), api.XattrAny)
		}
	case 19:
		if conflicts := must(v.Conflicts()); len(conflicts) > 0 {
			c := conflicts[v.rand.IntN(len(conflicts))]
			_ = v.Resolve(c.Place, api.Resolution{Seen: c.IDs(), Action: api.Action(v.rand.IntN(3)), Version: c.IDs()[v.rand.IntN(len(c.Versions))]})
		}
	case 20:
		if file, made, err := v.CreateFile(api.Place{Parent: some.Parent}, api.Spec{Mode: 0o600}); err == nil {
			_, _ = v.Link(made.ID, some)
			check(v.t, file.Close())
		}
	default:
		v.pull(peer)
		must(v.replicator.Collect())
	}
	check(v.t, v.Seal())
}

type moment struct {
	at   api.Time
	tree map[string]string
}

func (v *randomUser) fsck() {
	v.t.Helper()
	if found := must(v.Check(v.t.Context(), func(api.Progress) {})); len(found.Problems) > 0 {
		v.t.Fatalf("fsck finds %+v", found.Problems)
	}
}

func (v *randomUser) moment() moment { return moment{api.TimeOf(*v.now), v.look()} }

func (v *randomUser) expect(what string, got, want map[string]string) {
	v.t.Helper()
	paths := slices.AppendSeq(slices.Collect(maps.Keys(got)), maps.Keys(want))
	slices.Sort(paths)
	for _, path := range slices.Compact(paths) {
		if got[path] != want[path] {
			v.t.Errorf("%s, %q is\n%s, not\n%s", what, path, got[path], want[path])
		}
	}
	if v.t.Failed() {
		check(v.t, v.Events(0, func(e api.Event) bool {
			v.t.Log(e.Time.Std().Unix()%1000, e.Node, e.Kind, e.Object, e.From, e.Path)
			return true
		}))
		v.t.FailNow()
	}
}

// restore returns the paths that it changed.
func (v *randomUser) restore(top string, to moment, exact bool) (changed []string) {
	v.t.Helper()
	v.tick()
	v.t.Logf("at %d, restoring %q to %d, exactly: %t", v.now.Unix()%1000, top, to.at.Std().Unix()%1000, exact)
	check(v.t, v.Restore(v.t.Context(), physical.Restoring{Path: top, At: &to.at, Exact: exact, Report: func(path string, err error) {
		if changed = append(changed, path); err != nil && (exact || !errors.Is(err, api.ErrIsDir)) {
			v.t.Errorf("%q: %v", path, err)
		}
	}}))
	check(v.t, v.Seal())
	v.fsck()
	return changed
}

// within keeps what lies at or below a path. A link may have its first name elsewhere.
func within(tree map[string]string, top string) map[string]string {
	part := map[string]string{}
	for path, text := range tree {
		if path == top || strings.HasPrefix(path, top+"/") {
			part[path], _, _ = strings.Cut(text, " = ")
		}
	}
	return part
}

func TestAnExactRestoreGivesTheTreeOfAnyMoment(t *testing.T) {
	seeds := 120
	if os.Getenv("FICUS_SOAK") != "" {
		seeds = 3000
	}
	for seed := range seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			a, b := newRandomUsers(t, uint64(seed))
			var moments []moment
			for step := range 120 {
				if step == 20 && seed%2 == 0 {
					check(t, a.replicator.SetPolicy(t.Context(), policy.Policy{Folder: api.Root, Name: "*.own", Local: true}))
				}
				if a.rand.IntN(2) == 0 {
					b.act(a)
				} else {
					a.act(b)
					moments = append(moments, a.moment())
				}
			}
			moments = slices.DeleteFunc(moments, func(m moment) bool { return m.at < must(physical.ReachOf(a.Replica)).Since })
			pick := func() moment { return moments[a.rand.IntN(len(moments))] }
			before, then := a.moment(), pick()
			a.fsck()
			a.restore("", then, true)
			a.expect("restored", a.look(), then.tree)
			if again := a.restore("", then, true); len(again) > 0 {
				t.Errorf("the same restore again changed %q", again)
			}
			a.restore("", before, true)
			a.expect("with the restore undone", a.look(), before.tree)

			then = pick()
			top := slices.Sorted(maps.Keys(then.tree))[min(1, len(then.tree)-1)]
			a.restore(top, then, true)
			a.expect("with one path restored", within(a.look(), top), within(then.tree, top))

			a.restore("", pick(), false)
			then = pick()
			a.restore("", then, true)
			a.expect("after a restore that kept what was made since", a.look(), then.tree)
		})
	}
}
