package blob

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"ficus/api"
	"ficus/physical/internal/kv"
)

// smallDisk returns a 160 MiB filesystem in a child process with its own mounts.
// In the parent it runs that child, and returns "".
func smallDisk(t *testing.T) string {
	if dir := os.Getenv(childDir); dir != "" {
		check(t, syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=160m"))
		return dir
	}
	if testing.Short() {
		t.Skip("it needs namespaces")
	}
	cmd := child(t, t.TempDir())
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	out, err := cmd.CombinedOutput()
	if _, ran := errors.AsType[*exec.ExitError](err); err != nil && !ran && os.Getenv("CI") != "true" {
		t.Skipf("no namespaces: %v", err)
	}
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return ""
}

func hog(t *testing.T, path string) {
	file, err := os.Create(path)
	check(t, err)
	for block := make([]byte, 1<<20); err == nil; {
		_, err = file.Write(block)
	}
	wantError(t, err, syscall.ENOSPC)
	check(t, file.Close())
}

func TestFullDisk(t *testing.T) {
	dir := smallDisk(t)
	if dir == "" {
		return
	}
	f := open(t, dir)
	session := f.Begin()
	var kept []api.Ref
	for seed := uint64(0); ; seed++ {
		data := noise(seed, api.MaxBlob)
		id := api.BlobID{Hash: sha256.Sum256(data)}
		if err := session.PutVerified(id, data); err != nil {
			wantError(t, err, api.ErrNoSpace)
			break
		}
		if seed%2 == 0 {
			kept = append(kept, api.Ref{BlobID: id, Size: api.MaxBlob})
		}
	}
	session.Close()
	check(t, f.table.Sync())
	if _, free, err := f.db.Space(); err != nil || free > 1<<20 || f.Size() < 50<<20 {
		t.Fatalf("refused at %d bytes with %d free: %v", f.Size(), free, err)
	}

	// Another program takes the reserve: the ballast pays for freeing space.
	hog(t, filepath.Join(dir, "hog1"))
	check(t, f.table.Room(0, kv.Relief))
	if freed := f.sweep(t, kept...); freed < 20<<20 {
		t.Fatalf("freed %d", freed)
	}

	// It takes that too, until the ballast is spent: small groups still fit in the
	// log, large ones wait in memory, and reads go on.
	for i := 0; i == 0 || f.table.Room(1, kv.Relief) == nil; i++ {
		hog(t, filepath.Join(dir, fmt.Sprint("hog2-", i)))
	}
	check(t, f.table.Room(0, kv.Relief))
	small := f.table.Begin()
	small.Set("small", nil)
	check(t, errors.Join(small.Commit(), f.table.Sync()))
	_, err := f.packs.append(api.BlobID{}, noise(0, api.MaxBlob), false, false)
	wantError(t, err, api.ErrNoSpace)
	tx := f.table.Begin()
	tx.Set("waiting", noise(0, 16<<20))
	check(t, tx.Commit())
	wantError(t, f.table.Sync(), api.ErrNoSpace)
	check(t, readTree(f.Store, kept[0].BlobID))

	hogs, err := filepath.Glob(filepath.Join(dir, "hog*"))
	check(t, err)
	for _, path := range hogs {
		check(t, os.Remove(path))
	}
	kept = append(kept, mustPutTree(t, session, 2, 1))
	_, err = os.Stat(filepath.Join(dir, "ballast"))
	check(t, err)
	check(t, f.close())
	hog(t, filepath.Join(dir, "hog3"))
	f = open(t, dir)
	for _, ref := range kept {
		check(t, readTree(f.Store, ref.BlobID))
	}
	if _, found, err := f.table.Get("waiting"); !found {
		t.Fatalf("the waiting write was lost: %v", err)
	}
}
