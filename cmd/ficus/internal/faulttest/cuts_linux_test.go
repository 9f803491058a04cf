package faulttest

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"ficus/api"
	"ficus/api/identity"
	"ficus/cmd/ficus/internal/rig"
	"ficus/cmd/ficus/internal/rig/simdisk"
	"ficus/physical"
	"ficus/volume/policy"
)

// facts says what a home holds: the hash of each file by its path, and other things by a word in capitals.
type facts map[string]string

func hashOf(text string) string { return fmt.Sprintf("%.8x", sha256.Sum256([]byte(text))) }

// cut is a power cut, and what had been promised by then.
type cut struct {
	simdisk.Image
	promised facts
}

// cuts is a node on a simulated disk. At the test's end it opens what a power cut would
// have left at each sync, and at each promise. Such a test must not run beside others.
type cuts struct {
	*rig.Node
	disk *simdisk.Disk

	mu       sync.Mutex
	promised facts
	all      []cut
}

func nodeWithCuts(t *testing.T) *cuts {
	rig.NeedTools(t, "fusermount3")
	dir := t.TempDir()
	// Badger lists a new table in its manifest before anyone can sync the folder.
	disk, err := simdisk.Mount(dir, ".sst")
	rig.Need(t, "FUSE", err)
	c := &cuts{disk: disk, promised: facts{}}
	t.Cleanup(func() {
		rig.Check(t, disk.Unmount())
		for i := 0; i < len(c.all) && !t.Failed(); i++ {
			if err := c.all[i].check(filepath.Join(c.Root, "cut")); err != nil {
				t.Errorf("cut %d of %d, %s: %v", i, len(c.all), c.all[i].When, err)
			}
		}
	})
	c.Node = rig.NewNode(t, "a")
	c.Home = filepath.Join(dir, "home")
	disk.Watch(c.add)
	return c
}

func (c *cuts) add(image simdisk.Image) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !slices.ContainsFunc(c.all[max(0, len(c.all)-3):], func(old cut) bool { return old.Equal(image) && maps.Equal(old.promised, c.promised) }) {
		c.all = append(c.all, cut{image, maps.Clone(c.promised)})
	}
}

// promise says that some facts hold after any cut from now on. An empty one must be absent.
func (c *cuts) promise(more facts) {
	image := c.disk.Cut()
	image.When = fmt.Sprint("at the promise of ", slices.Sorted(maps.Keys(more)))
	c.mu.Lock()
	maps.Copy(c.promised, more)
	c.mu.Unlock()
	c.add(image)
}

// skip forgets the cuts so far, for a beginning that another test covers.
func (c *cuts) skip() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.all = nil
}

// retract is for facts that are about to change.
func (c *cuts) retract(names ...string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, name := range names {
		delete(c.promised, name)
	}
}

func (c cut) check(dir string) (err error) {
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	if err := errors.Join(os.Mkdir(dir, 0o700), c.Write(dir)); err != nil {
		return err
	}
	home, options := filepath.Join(dir, "home"), physical.Options{Manual: true, Placer: policy.Place}
	store, err := physical.Open(home, options)
	if _, sound := c.promised[soundFact]; errors.Is(err, api.ErrDamaged) && !sound && len(c.promised) > 0 {
		if _, err = physical.Rebuild(context.Background(), home, api.NodeKey{}, options, func(api.Progress) {}); err == nil {
			store, err = physical.Open(home, options)
		}
	}
	if err != nil {
		return err
	}
	found := facts{soundFact: "yes"}
	if err := errors.Join(found.readKey(home), found.readStore(store), store.Close()); err != nil {
		return err
	}
	for name, want := range c.promised {
		if found[name] != want {
			err = errors.Join(err, fmt.Errorf("%s is %q, and was promised to be %q", name, found[name], want))
		}
	}
	return err
}

// soundFact says that the store opens without a repair. It is retracted when a test damages it.
const soundFact = "SOUND"

func (f facts) readKey(home string) error {
	path := filepath.Join(home, "node.key")
	if _, err := os.Stat(path); errors.Is(err, os.ErrNotExist) {
		return nil
	}
	f["KEY"] = "yes"
	_, err := identity.Load(path)
	return err
}

func (f facts) readStore(store *physical.Store) error {
	offline, err := store.Setting("daemon/offline")
	f["OFFLINE"], f["VOLUMES"] = fmt.Sprint(offline != nil), fmt.Sprint(len(store.Replicas()))
	for _, replica := range store.Replicas() {
		found, checkErr := replica.Check(context.Background(), func(api.Progress) {})
		if checkErr != nil {
			return checkErr
		}
		for _, problem := range found.Problems {
			err = errors.Join(err, fmt.Errorf("fsck: %+v", problem))
		}
		for _, member := range replica.Members() {
			f["MEMBER "+member.Name] = map[bool]string{false: "yes", true: "retired"}[member.Retired]
		}
		conflicts, conflictsErr := replica.Conflicts()
		if len(conflicts) > 0 {
			f["CONFLICTS"] = "yes"
		}
		pins, pinsErr := replica.Pins()
		f["PINS"] += strings.Join(pins, " ")
		historyErr := replica.Events(0, func(event api.Event) bool {
			if event.Kind == api.Inherited {
				f["INHERITED "+event.Path] = "yes"
			}
			return true
		})
		err = errors.Join(err, conflictsErr, pinsErr, historyErr, f.readFolder(replica, api.Root, ""))
	}
	return err
}

func (f facts) readFolder(files api.Files, id api.ObjectID, dir string) error {
	entries, err := files.ReadDir(id, "", 1000)
	for _, entry := range entries {
		name := path.Join(dir, entry.Name)
		switch f[name] = "yes"; entry.Stat.Kind {
		case api.KindDir:
			err = errors.Join(err, f.readFolder(files, entry.Stat.ID, name))
		case api.KindFile:
			file, openErr := files.Open(entry.Stat.ID, entry.Stat.Generation, api.ReadOnly)
			if openErr != nil {
				return openErr
			}
			data, readErr := io.ReadAll(io.NewSectionReader(file, 0, entry.Stat.Size))
			f[name], err = hashOf(string(data)), errors.Join(err, readErr, file.Close())
		}
	}
	return err
}
