package posixtest

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// setTimesBefore tells the times that an operation chose from those of the clock.
const setTimesBefore = 1_000_000_000

type operation struct {
	name string
	run  func(*side) error
}

// An operation that is listed twice is drawn twice as often.
var operations = []operation{
	{"open", (*side).open}, {"open", (*side).open}, {"open", (*side).open},
	{"write", (*side).write}, {"write", (*side).write}, {"write", (*side).write}, {"write", (*side).write},
	{"read", (*side).read}, {"read", (*side).read},
	{"mmap", (*side).mmap}, {"fallocate", (*side).fallocate}, {"copy", (*side).copy},
	{"fstat", (*side).fstat}, {"lstat", (*side).lstat}, {"list", (*side).list},
	{"ftruncate", func(s *side) error { return unix.Ftruncate(s.file(), s.offset()) }},
	{"truncate", (*side).truncate},
	{"fsync", func(s *side) error { return unix.Fsync(s.file()) }},
	{"fchmod", func(s *side) error { return unix.Fchmod(s.file(), 0o700|say(s, s.Uint32N(0o100))) }},
	{"utimes", (*side).utimes},
	{"rename", func(s *side) error { return rename(s.taken(), s.path(), 0) }},
	{"rename2", func(s *side) error {
		return rename(s.taken(), s.path(), pick[uint](s, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE))
	}},
	{"link", func(s *side) error { return unix.Link(s.taken(), s.free()) }},
	{"linkat", func(s *side) error {
		return unix.Linkat(unix.AT_FDCWD, fmt.Sprint("/proc/self/fd/", s.file()), unix.AT_FDCWD, s.free(), unix.AT_SYMLINK_FOLLOW)
	}},
	{"unlink", func(s *side) error { return unix.Unlink(s.taken()) }},
	{"unlink", func(s *side) error { return unix.Unlink(s.taken()) }},
	{"mkdir", func(s *side) error { return unix.Mkdir(s.path(), 0o755) }},
	{"rmdir", func(s *side) error { return unix.Rmdir(s.taken()) }},
	{"rmdir", func(s *side) error { return unix.Rmdir(s.taken()) }},
	{"symlink", func(s *side) error { return unix.Symlink(pick(s, names...), s.path()) }},
	{"setxattr", func(s *side) error {
		return unix.Lsetxattr(s.taken(), "user."+pick(s, "a", "b"), []byte(noise(s.Uint64(), s.IntN(40))), pick(s, 0, 0, unix.XATTR_CREATE, unix.XATTR_REPLACE))
	}},
	{"removexattr", func(s *side) error { return unix.Lremovexattr(s.taken(), "user."+pick(s, "a", "b")) }},
}

// Few names make operations collide.
var names = []string{"a", "b", "c", "d", "e", "f"}

func pick[T any](s *side, options ...T) T { return say(s, options[s.IntN(len(options))]) }

func (s *side) anyPath() string {
	path := names[s.IntN(len(names))]
	for s.IntN(4) == 0 {
		path = names[s.IntN(2)] + "/" + path
	}
	return path
}

func (s *side) path() string { return filepath.Join(s.root, say(s, s.anyPath())) }

// likely tries a few paths for one that exists, or that does not. Without it few
// operations on two paths would succeed.
func (s *side) likely(want error) string {
	path := s.anyPath()
	for try := 0; try < 4 && !errors.Is(unix.Lstat(filepath.Join(s.root, path), &unix.Stat_t{}), want); try++ {
		path = s.anyPath()
	}
	return filepath.Join(s.root, say(s, path))
}

func (s *side) taken() string { return s.likely(nil) }
func (s *side) free() string  { return s.likely(unix.ENOENT) }

func (s *side) file() int { return s.files[say(s, s.IntN(len(s.files)))] }

// offset is as often within a page as across several chunks, and at times aligned.
func (s *side) offset() int64 {
	n := s.Int64N(1 << (4 + 4*s.IntN(5)))
	if s.IntN(4) == 0 {
		n &^= 4095
	}
	return say(s, n)
}

func (s *side) length() int { return 1 + int(s.offset()/4) }

func (s *side) open() error {
	slot, path := say(s, s.IntN(len(s.files))), s.path()
	flags := pick(s, unix.O_RDWR, unix.O_RDONLY, unix.O_RDWR|unix.O_CREAT, unix.O_RDWR|unix.O_CREAT, unix.O_RDWR|unix.O_CREAT|unix.O_EXCL,
		unix.O_RDWR|unix.O_CREAT|unix.O_TRUNC, unix.O_WRONLY|unix.O_CREAT|unix.O_APPEND, unix.O_RDWR|unix.O_TMPFILE)
	if flags&unix.O_TMPFILE != 0 {
		path = s.root
	} else if info, err := os.Stat(path); err == nil && info.IsDir() {
		flags |= unix.O_RDWR // the slots are for files
	}
	file, err := unix.Open(path, flags|unix.O_CLOEXEC, 0o644)
	if err == nil {
		err, s.files[slot] = s.close(slot), file
	}
	return err
}

func (s *side) write() error {
	file, offset, data := s.file(), s.offset(), noise(s.Uint64(), s.length())
	if pick(s, "noise", "noise", "noise", "zeros") == "zeros" {
		data = zeros(len(data))
	}
	n, err := unix.Pwrite(file, []byte(data), offset)
	say(s, n)
	return err
}

func (s *side) read() error {
	file, buffer := s.file(), make([]byte, s.length())
	// Otherwise the kernel answers, and the daemon is not tested.
	if err := unix.Fadvise(file, 0, 0, unix.FADV_DONTNEED); err != nil {
		return err
	}
	n, err := unix.Pread(file, buffer, s.offset())
	say(s, digest(buffer[:max(n, 0)]))
	return err
}

func (s *side) mmap() error {
	file := s.file()
	var stat unix.Stat_t
	if err := unix.Fstat(file, &stat); err != nil {
		return err
	}
	pages, err := unix.Mmap(file, 0, int(stat.Size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	say(s, digest(pages))
	copy(pages[s.offset()%stat.Size:], noise(s.Uint64(), s.length()))
	return unix.Munmap(pages)
}

func (s *side) fallocate() error {
	// Not every local filesystem has FALLOC_FL_ZERO_RANGE.
	mode := pick[uint32](s, 0, unix.FALLOC_FL_KEEP_SIZE, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE)
	file := s.file()
	if err := unix.Fallocate(file, mode, s.offset(), int64(s.length())); err != nil {
		return err
	}
	return touch(file)
}

// touch follows the calls for which filesystems differ in whether they set the time.
func touch(file int) error { return unix.Futimes(file, nil) }

func (s *side) truncate() error {
	path := s.path()
	if err := unix.Truncate(path, s.offset()); err != nil {
		return err
	}
	return unix.Utimes(path, nil)
}

func (s *side) copy() error {
	from, to := s.file(), s.file()
	var in, out int64
	length := 1 << 30
	if pick(s, "whole", "part") == "part" {
		in, out, length = s.offset(), s.offset(), s.length()
	} else if err := unix.Ftruncate(to, 0); err != nil {
		return err
	}
	n, err := copyRange(from, in, to, out, length)
	say(s, n)
	return err
}

func (s *side) utimes() error {
	moment := say(s, unix.NsecToTimespec(s.Int64N(setTimesBefore*1e9)))
	return unix.UtimesNanoAt(unix.AT_FDCWD, s.path(), []unix.Timespec{moment, moment}, unix.AT_SYMLINK_NOFOLLOW)
}

func (s *side) fstat() error {
	var stat unix.Stat_t
	err := unix.Fstat(s.file(), &stat)
	say(s, describeStat(&stat))
	return err
}

func (s *side) lstat() error {
	var stat unix.Stat_t
	path := s.path()
	err := unix.Lstat(path, &stat)
	xattrs, xattrErr := xattrsOf(path)
	say(s, fmt.Sprintf("%s %q", describeStat(&stat), xattrs))
	return errors.Join(err, xattrErr)
}

func (s *side) list() error {
	entries, err := os.ReadDir(filepath.Dir(s.path()))
	say(s, entries)
	return err
}
