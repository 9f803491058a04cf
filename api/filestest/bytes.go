package filestest

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"

	"ficus/api"
)

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // it cannot fail
	return data
}

func (s suite) contents(file api.File) []byte {
	s.t.Helper()
	data := make([]byte, s.stat(file.Stat()).Size+1)
	n, err := file.ReadAt(data, 0)
	s.fails("read past the end", err, io.EOF)
	return data[:n]
}

func (s suite) read(name string) []byte {
	s.t.Helper()
	stat := s.stat(s.Lookup(s.at(name)))
	file, err := s.Open(stat.ID, stat.Generation, api.ReadOnly)
	s.ok(err)
	defer func() { s.ok(file.Close()) }()
	return s.contents(file)
}

func (s suite) bytes() {
	want := noise(2<<20 + 5)
	file, stat := s.write("file", want)
	equal(s, "the size before a flush", s.stat(s.Stat(stat.ID)).Size, int64(len(want)))
	s.ok(second(file.WriteAt([]byte("middle"), 1<<20-3)))
	copy(want[1<<20-3:], "middle")
	equal(s, "another handle has the same bytes", bytes.Equal(s.read("file"), want), true)
	s.ok(file.Flush())
	s.ok(file.Truncate(3))
	s.ok(file.Truncate(5))
	s.ok(file.Sync())
	s.fails("write past the limit", second(file.WriteAt([]byte{1}, api.MaxFileSize)), api.ErrTooBig)
	s.ok(file.Close())
	equal(s, "cut and grown", s.read("file"), append(want[:3], 0, 0))
}

func (s suite) holes() {
	const size = 1 << 20
	file, _ := s.write("file", noise(size))
	s.ok(file.Zero(0, size/2))
	s.ok(file.Flush())
	next := func(offset int64, region api.Region) int64 {
		found, err := file.Next(offset, region)
		s.ok(err)
		return found
	}
	data := next(0, api.RegionData)
	equal(s, "data begins about where the hole ends", data > size/4 && data <= size/2+8, true)
	equal(s, "the end is a hole", next(size/2+8, api.RegionHole), size)
	s.fails("past the end", second(file.Next(size, api.RegionData)), api.ErrNoData)
	equal(s, "the hole reads as zeros", bytes.Equal(s.contents(file), append(make([]byte, size/2), noise(size)[size/2:]...)), true)
}

func (s suite) clone() {
	want := noise(300_000)
	source, _ := s.write("source", want)
	s.ok(source.Flush())
	target, _ := s.write("target", nil)
	for _, try := range [][2]int64{{299_999, 0}, {300_000, 300_000}} {
		size, err := target.Clone(source, try[0])
		s.ok(err)
		equal(s, "bytes cloned", size, try[1])
	}
	equal(s, "the clone has the bytes", bytes.Equal(s.contents(target), want), true)
}

func (s suite) handles() {
	file, stat := s.write("file", []byte("kept"))
	reader, err := s.Open(stat.ID, stat.Generation, api.ReadOnly)
	s.ok(err)
	s.fails("write through a reader", second(reader.WriteAt([]byte("x"), 0)), api.ErrDenied)
	changed := s.stat(file.SetAttr(api.AttrChange{Mode: new(api.Mode(0o600))}))
	equal(s, "the handle's view", changed, s.stat(s.Stat(stat.ID)))
	equal(s, "its mode", changed.Mode, 0o600)
	s.ok(s.Unlink(s.at("file")))
	s.ok(second(file.WriteAt([]byte(" on"), 4)))
	equal(s, "a removed file", string(s.contents(reader)), "kept on")
	equal(s, "its links", s.stat(reader.Stat()).Links, 0)
	s.ok(reader.Close())
	s.fails("read after closing", second(reader.ReadAt(make([]byte, 1), 0)), api.ErrClosed)
	s.fails("close twice", reader.Close(), api.ErrClosed)
}

func (s suite) concurrency() {
	const writers = 8
	shared, _ := s.write("shared", nil)
	var all sync.WaitGroup
	errs := make([]error, writers)
	for i := range writers {
		all.Go(func() {
			errs[i] = errors.Join(second(shared.WriteAt([]byte{'0' + byte(i)}, int64(i))), second(s.Create(s.at(fmt.Sprint(i)), spec(api.KindDir))))
		})
	}
	all.Wait()
	s.ok(errors.Join(errs...))
	equal(s, "the shared file", string(s.contents(shared)), "01234567")
	equal(s, "entries", len(s.names()), writers+1)
}
