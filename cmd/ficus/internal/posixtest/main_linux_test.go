package posixtest

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"ficus/cmd/ficus/internal/rig"
)

func TestMain(m *testing.M) {
	unix.Umask(0o022)
	rig.Main(m)
}

// folder is one test's own folder, in the mounts of two nodes.
type folder struct {
	*testing.T
	a, b *rig.Node
	name string
}

// inFolders runs tests one after another on one volume, as daemons are slow to start.
func inFolders(t *testing.T, tests map[string]func(folder)) {
	t.Parallel()
	a, b := rig.Pair(t)
	if os.Geteuid() == 0 {
		letOthersIn(a)
		a.Must("mount", a.Dir, "--allow-other")
	}
	for name, test := range tests {
		t.Run(name, func(sub *testing.T) {
			a.T, b.T = sub, sub
			defer func() { a.T, b.T = t, t }()
			f := folder{sub, a, b, name}
			f.ok(os.Mkdir(f.path(""), 0o755))
			test(f)
		})
	}
}

func letOthersIn(n *rig.Node) {
	rig.Check(n.T, errors.Join(os.Chmod(n.Root, 0o755), os.Chmod(filepath.Dir(n.Root), 0o755)))
}

func (f folder) path(name string) string { return f.a.Path(f.name + "/" + name) }
func (f folder) peer(name string) string { return f.b.Path(f.name + "/" + name) }

func (f folder) ok(err error) {
	f.Helper()
	rig.Check(f, err)
}

func (f folder) fails(what string, err error, want unix.Errno) {
	f.Helper()
	if !errors.Is(err, want) {
		f.Fatalf("%s: got %v, want %v", what, err, want)
	}
}

func (f folder) write(name, text string) {
	f.Helper()
	f.ok(os.WriteFile(f.path(name), []byte(text), 0o644))
}

// open opens a file until the test ends, or closes it.
func (f folder) open(name string, flags int) *os.File {
	f.Helper()
	file, err := os.OpenFile(f.path(name), flags, 0o644)
	f.ok(err)
	f.Cleanup(func() { _ = file.Close() })
	return file
}

func (f folder) pwrite(file *os.File, data string, offset int64) {
	f.Helper()
	_, err := file.WriteAt([]byte(data), offset)
	f.ok(err)
}

func (f folder) stat(path string) (stat unix.Stat_t) {
	f.Helper()
	f.ok(unix.Lstat(path, &stat))
	return stat
}

func (f folder) fstat(file *os.File) (stat unix.Stat_t) {
	f.Helper()
	f.ok(unix.Fstat(fd(file), &stat))
	return stat
}

func (f folder) holds(path, want string) {
	f.Helper()
	got, err := os.ReadFile(path)
	if f.ok(err); string(got) != want {
		f.Fatalf("%s has %d bytes %.40q, want %d bytes %.40q", path, len(got), got, len(want), want)
	}
}

// everywhere checks a file here and, after a sync, at the peer.
func (f folder) everywhere(name, want string) {
	f.Helper()
	f.holds(f.path(name), want)
	f.a.Sync()
	f.holds(f.peer(name), want)
}

func (f folder) absent(path string) {
	f.Helper()
	f.fails(path, unix.Lstat(path, &unix.Stat_t{}), unix.ENOENT)
}

func fd(file *os.File) int { return int(file.Fd()) }

func second[T any](_ T, err error) error { return err }

func zeros(n int) string { return string(bytes.Repeat([]byte{0}, n)) }

func noise(seed uint64, n int) string {
	data, random := make([]byte, n), rand.NewPCG(seed, 0)
	for i := range data {
		data[i] = byte(random.Uint64()) | 1
	}
	return string(data)
}

// asUser makes system calls as a user whose group has the same number. They run on
// a thread of their own, which ends with them.
func asUser(t testing.TB, id uintptr, work func() error) error {
	t.Helper()
	rig.NeedRoot(t)
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		for _, call := range [][4]uintptr{{unix.SYS_SETGROUPS}, {unix.SYS_SETRESGID, id, id, id}, {unix.SYS_SETRESUID, id, id, 0}} {
			if _, _, errno := unix.RawSyscall(call[0], call[1], call[2], call[3]); errno != 0 {
				done <- errors.New("cannot become another user: " + errno.Error())
				return
			}
		}
		done <- work()
	}()
	return <-done
}
