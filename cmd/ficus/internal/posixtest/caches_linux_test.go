package posixtest

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"ficus/cmd/ficus/internal/rig"
)

// The kernel caches for an hour, so each of these fails if it is not told of a change.
func TestCaches(t *testing.T) {
	inFolders(t, map[string]func(folder){
		"all": everythingCachedChanges, "union": partOfUnion, "folder-returns": removedFolderReturns,
		"file-returns": removedFileReturns, "race": readersRaceWithChanges, "inotify": inotifyIsLocal,
	})
}

// held returns a path that leads through an open folder, as a working directory does.
func (f folder) held(name string) string {
	return fmt.Sprintf("/proc/%d/fd/%d/", os.Getpid(), fd(f.open(name, os.O_RDONLY)))
}

func (f folder) atPeer(script string) {
	f.Helper()
	f.b.Sh("cd " + f.name + "\n" + script)
}

func everythingCachedChanges(f folder) {
	const look = `cd all; for p in . edited grows moded gone new linked link2 l d d/f e e/f swap; do
		stat -c '%n %F %a %h %s %y' $p || true; cat $p || true; readlink $p || true; done 2>&1; ls -R`
	f.a.Sh("cd all; mkdir d; for f in edited grows moded gone linked swap d/f; do echo $f >$f; done; ln -s edited l")
	f.a.Sync()
	before := f.a.Sh(look)
	f.atPeer(`cp -p edited new; echo EDITED >edited; touch -r new edited; echo more >>grows; chmod 600 moded; rm gone swap
		ln linked link2; ln -sf grows l; mv d e; mkdir swap`)
	f.a.Sync()
	rig.Equal(f, "nothing changed", f.a.Sh(look) == before, false)
	rig.Equal(f, "the two mounts", f.a.Sh(look), f.b.Sh(look))
}

// Which of two folders hosts their union depends on their random ids, so a program
// is put in each.
func partOfUnion(f folder) {
	f.a.Sh("cd union; mkdir x y; touch x/from-x y/from-y")
	x, y := f.held("x"), f.held("y")
	each := func(check func(path string), name string) {
		f.Helper()
		check(x + name)
		check(y + name)
	}
	present := func(path string) { f.Helper(); f.stat(path) }
	f.absent(x + "from-y")
	f.absent(y + "from-x")
	f.a.Apart(func() {
		f.ok(os.Rename(f.path("x"), f.path("both")))
		f.atPeer("mv y both")
	})
	each(present, "from-x")
	each(present, "from-y")

	each(f.absent, "remote")
	f.atPeer("touch both/remote; rm both/from-x; chmod 700 both")
	f.a.Sync()
	each(present, "remote")
	each(f.absent, "from-x")
	each(func(path string) { rig.Equal(f, "mode", f.stat(path).Mode&0o777, 0o700) }, ".")

	for i, through := range []string{x, y} {
		name, mode := fmt.Sprint("local", i), uint32(0o750+i)
		each(f.absent, name)
		f.ok(os.Mkdir(through+name, 0o755))
		f.ok(unix.Chmod(through, mode))
		f.a.Sync()
		each(present, name)
		each(func(path string) { rig.Equal(f, "mode", f.stat(path).Mode&0o777, mode) }, ".")
		f.ok(os.Remove(through + name))
		f.a.Sync()
		each(f.absent, name)
	}
}

func removedFolderReturns(f folder) {
	f.a.Sh("cd folder-returns; mkdir removed replaced other")
	f.held("removed")
	f.held("replaced")
	f.a.Apart(func() {
		f.a.Sh("cd folder-returns; rmdir removed; mv -T other replaced; rmdir replaced")
		f.atPeer("echo -n kept | tee removed/f replaced/f")
	})
	for _, dir := range []string{"removed", "replaced"} {
		f.holds(f.path(dir+"/f"), "kept")
		f.write(dir+"/g", "usable")
		f.everywhere(dir+"/g", "usable")
	}
}

// Writes to a removed file go nowhere, and those to the same file, once back, must not.
func removedFileReturns(f folder) {
	f.write("f", "old")
	removed := f.open("f", os.O_RDWR)
	f.a.Apart(func() {
		f.ok(os.Remove(f.path("f")))
		f.pwrite(removed, "scratch", 0)
		f.atPeer("mv f g")
	})
	f.holds(f.path("g"), "old")
	f.write("g", "new")
	f.everywhere("g", "new")
}

func readersRaceWithChanges(f folder) {
	version := func(i int) string { return strings.Repeat(fmt.Sprintf("%04d", i), 3000-i*7%50) }
	save := func(i int) {
		f.ok(os.WriteFile(f.peer("next"), []byte(version(i)), 0o644))
		f.ok(os.Rename(f.peer("next"), f.peer("saved")))
		f.ok(os.WriteFile(f.peer(fmt.Sprint("new", i)), nil, 0o644))
		f.ok(os.Chmod(f.peer(fmt.Sprint("new", i/2)), os.FileMode(0o700+i)))
		f.a.Sync()
	}
	f.a.Sync()
	save(0)
	var round atomic.Int64
	var readers sync.WaitGroup
	defer readers.Wait()
	defer round.Store(-1)
	for range 2 {
		readers.Go(func() {
			for i := round.Load(); i >= 0; i = round.Load() {
				_, _ = os.Stat(f.path(fmt.Sprint("new", i+1))) // for the kernel to cache
				_, _ = os.Stat(f.path(fmt.Sprint("new", (i+1)/2)))
				data, err := os.ReadFile(f.path("saved"))
				var saw int
				if _, scanErr := fmt.Sscanf(string(data), "%4d", &saw); scanErr != nil || saw < int(i) || string(data) != version(saw) {
					f.Errorf("after version %d, read %d bytes %.8q: %v", i, len(data), data, err)
					return
				}
			}
		})
	}
	for i := 1; i <= 8; i++ {
		save(i)
		round.Store(int64(i))
		f.stat(f.path(fmt.Sprint("new", i)))
		rig.Equal(f, "mode", f.stat(f.path(fmt.Sprint("new", i/2))).Mode&0o777, uint32(0o700+i))
	}
}

// docs/filesystem.md says so.
func inotifyIsLocal(f folder) {
	watch, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	f.ok(err)
	defer func() { f.ok(unix.Close(watch)) }()
	f.ok(second(unix.InotifyAddWatch(watch, f.path(""), unix.IN_CREATE|unix.IN_MODIFY|unix.IN_DELETE|unix.IN_MOVE|unix.IN_ATTRIB)))
	raised := func() bool {
		_, err := unix.Read(watch, make([]byte, 4096))
		return !errors.Is(err, unix.EAGAIN)
	}
	f.write("local", "x")
	rig.Equal(f, "a local change raised an event", raised(), true)
	f.a.Sync()
	f.atPeer("echo y >remote; rm local")
	f.a.Sync()
	rig.Equal(f, "a peer's change raised an event", raised(), false)
	rig.Equal(f, "the log has it", strings.Contains(f.a.Must("log", f.a.Dir), "inotify/remote"), true)
}
