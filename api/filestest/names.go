package filestest

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"ficus/api"
)

func (s suite) kinds() {
	seen := map[uint64]bool{s.Dir.Inode(): true}
	for kind := api.KindFile; kind <= api.KindBlockDevice; kind++ {
		want, at := spec(kind), s.at(fmt.Sprintf("\xff%d", kind))
		switch kind {
		case api.KindSymlink:
			want.Target = "../\xfe"
		case api.KindCharDevice, api.KindBlockDevice:
			want.Device = 259
		}
		made := s.stat(s.Create(at, want))
		equal(s, "what was made", api.Spec{Kind: made.Kind, Mode: made.Mode, Owner: made.Owner, Group: made.Group, Target: made.Target, Device: made.Device}, want)
		equal(s, "by name", s.stat(s.Lookup(at)), made)
		equal(s, "by id", s.stat(s.Stat(made.ID)), made)
		equal(s, "its inode number is taken", seen[made.ID.Inode()], false)
		if seen[made.ID.Inode()] = true; kind == api.KindDir {
			equal(s, "a folder's parent", made.Parent, s.Dir)
		}
	}
	s.ok(s.Sync())
	space, err := s.Space()
	s.ok(err)
	equal(s, "objects are counted", space.Objects > 0, true)
}

func (s suite) refusals() {
	file, dir := s.make("file", api.KindFile), s.make("dir", api.KindDir)
	s.stat(s.Create(api.Place{Parent: dir.ID, Name: "inner"}, spec(api.KindFIFO)))
	s.fails("look up what is not there", second(s.Lookup(s.at("none"))), api.ErrNotFound)
	s.fails("look up in a file", second(s.Lookup(api.Place{Parent: file.ID, Name: "x"})), api.ErrNotDir)
	s.fails("list a file", second(s.ReadDir(file.ID, "", 1)), api.ErrNotDir)
	s.fails("create twice", second(s.Create(s.at("file"), spec(api.KindDir))), api.ErrExists)
	s.fails("a slash", second(s.Create(s.at("a/b"), spec(api.KindDir))), api.ErrInvalid)
	s.fails("a long name", second(s.Create(s.at(strings.Repeat("x", api.MaxName+1)), spec(api.KindDir))), api.ErrNameTooLong)
	s.fails("a link to nothing", second(s.Create(s.at("link"), spec(api.KindSymlink))), api.ErrInvalid)
	s.fails("a member", second(s.Create(s.at("member"), spec(api.KindMember))), api.ErrInvalid)
	s.fails("unlink a folder", s.Unlink(s.at("dir")), api.ErrIsDir)
	s.fails("rmdir a file", s.Rmdir(s.at("file")), api.ErrNotDir)
	s.fails("rmdir a full folder", s.Rmdir(s.at("dir")), api.ErrNotEmpty)
	s.fails("link a folder", second(s.Link(dir.ID, s.at("again"))), api.ErrDenied)
	s.fails("open another generation", second(s.Open(file.ID, file.Generation+1, api.ReadOnly)), api.ErrStale)
	s.ok(s.Unlink(api.Place{Parent: dir.ID, Name: "inner"}))
	s.ok(s.Rmdir(s.at("dir")))
	s.fails("create in a removed folder", second(s.Create(api.Place{Parent: dir.ID, Name: "x"}, spec(api.KindDir))), api.ErrNotFound)
}

func (s suite) names() (names []string) {
	for after := ""; ; after = names[len(names)-1] {
		entries, err := s.ReadDir(s.Dir, after, 7)
		if s.ok(err); len(entries) == 0 {
			return names
		}
		equal(s, "the limit is kept", len(entries) <= 7, true)
		for _, e := range entries {
			equal(s, "an entry", e.Stat, s.stat(s.Lookup(s.at(e.Name))))
			names = append(names, e.Name)
		}
	}
}

func (s suite) listing() {
	var want []string
	for i := range 30 {
		want = append(want, fmt.Sprint(i*37%30))
		s.make(want[i], api.KindFile+api.Kind(i%2))
	}
	slices.Sort(want)
	equal(s, "the listing", s.names(), want)
}

func (s suite) links() {
	file := s.make("one", api.KindFile)
	linked := s.stat(s.Link(file.ID, s.at("two")))
	equal(s, "the linked object", linked.ID, file.ID)
	equal(s, "its links", linked.Links, 2)
	s.fails("link over a name", second(s.Link(file.ID, s.at("one"))), api.ErrExists)
	s.ok(s.Unlink(s.at("one")))
	equal(s, "links left", s.stat(s.Stat(file.ID)).Links, 1)

	unnamed, stat := s.write("", []byte("later"))
	equal(s, "names beside an unnamed file", s.names(), []string{"two"})
	s.stat(s.Link(stat.ID, s.at("named")))
	s.ok(unnamed.Close())
	equal(s, "the file once named", string(s.read("named")), "later")
}

func (s suite) renames() {
	a, b, dir := s.make("a", api.KindFile), s.make("b", api.KindFile), s.make("dir", api.KindDir)
	s.fails("without replacing", s.Rename(s.at("a"), s.at("b"), api.RenameNoReplace), api.ErrExists)
	s.fails("exchange with nothing", s.Rename(s.at("a"), s.at("c"), api.RenameExchange), api.ErrNotFound)
	s.fails("a file over a folder", s.Rename(s.at("a"), s.at("dir"), api.RenameReplace), api.ErrIsDir)
	s.fails("a folder into itself", s.Rename(s.at("dir"), api.Place{Parent: dir.ID, Name: "x"}, api.RenameReplace), api.ErrInvalid)
	s.ok(s.Rename(s.at("a"), s.at("b"), api.RenameExchange))
	equal(s, "a after the exchange", s.stat(s.Lookup(s.at("a"))).ID, b.ID)
	s.ok(s.Rename(s.at("b"), s.at("a"), api.RenameReplace))
	inside := api.Place{Parent: dir.ID, Name: "moved"}
	s.ok(s.Rename(s.at("a"), inside, api.RenameNoReplace))
	equal(s, "what was moved", s.stat(s.Lookup(inside)).ID, a.ID)
	equal(s, "what is left", s.names(), []string{"dir"})
}

func (s suite) attributes() {
	for _, id := range []api.ObjectID{s.make("file", api.KindFile).ID, s.Dir} {
		s.stat(s.SetAttr(id, api.AttrChange{Mode: new(api.Mode(0o4711)), Owner: new(api.Principal(0)), Mtime: new(api.Time(-5))}))
		got := s.stat(s.SetAttr(id, api.AttrChange{Group: new(api.Mounter), Atime: new(api.Time(0))}))
		equal(s, "attributes", []int64{int64(got.Mode), int64(got.Owner), int64(got.Group), int64(got.Mtime), int64(got.Atime)},
			[]int64{0o4711, 0, int64(api.Mounter), -5, 0})
		equal(s, "attributes, asked again", s.stat(s.Stat(id)), got)
	}
}

func (s suite) xattrs() {
	for _, id := range []api.ObjectID{s.make("file", api.KindFile).ID, s.Dir} {
		s.fails("read none", second(s.Xattr(id, "user.a")), api.ErrNoAttr)
		s.fails("replace none", s.SetXattr(id, "user.a", nil, api.XattrReplace), api.ErrNoAttr)
		s.fails("remove none", s.RemoveXattr(id, "user.a"), api.ErrNoAttr)
		s.fails("a huge value", s.SetXattr(id, "user.a", make([]byte, api.MaxXattrValue+1), api.XattrAny), api.ErrTooBig)
		s.ok(s.SetXattr(id, "user.a", []byte("\x00\xff"), api.XattrCreate))
		s.fails("create twice", s.SetXattr(id, "user.a", nil, api.XattrCreate), api.ErrExists)
		s.ok(s.SetXattr(id, "user.\xff", nil, api.XattrAny))
		s.ok(s.SetXattr(id, "user.gone", nil, api.XattrAny))
		s.ok(s.RemoveXattr(id, "user.gone"))
		value, err := s.Xattr(id, "user.a")
		s.ok(err)
		equal(s, "the value", string(value), "\x00\xff")
		names, err := s.ListXattrs(id)
		s.ok(err)
		equal(s, "the names", names, []string{"user.a", "user.\xff"})
	}
}

func (s suite) watch() {
	heard := make(chan struct{}, 1)
	defer s.Watch(func(changes []api.Change) {
		if slices.ContainsFunc(changes, func(c api.Change) bool { return c.Object == s.Dir && c.Name == "news" }) && len(heard) == 0 {
			heard <- struct{}{}
		}
	})()
	s.fails("before", second(s.Lookup(s.at("news"))), api.ErrNotFound)
	s.ok(s.Behind("news"))
	select {
	case <-heard:
	case <-time.After(time.Minute):
		s.t.Fatal("a change behind the layer was not reported")
	}
	equal(s, "after", s.names(), []string{"news"})
}
