// Package simdisk is a filesystem in memory that knows what a power cut would leave of it.
// It keeps only what POSIX promises: a file's bytes once the file is synced, and a name
// once its folder is. Any user who may use FUSE can mount it.
//
// The mounting process serves it. So that process must not map its files, nor fork while
// it has a file open there or on a mount that is stored there.
package simdisk

import (
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
)

// Disk is a mounted filesystem.
type Disk struct {
	server  *fuse.Server
	root    *node
	lenient string

	mu      sync.Mutex // guards every node too
	moves   []move
	journal []string
	watch   func(Image)
}

// move is a rename between folders. It is atomic, so a sync of either keeps both halves.
type move struct {
	node, from, to *node
	name, newName  string
}

// Mount mounts an empty disk. A sync of a file with the lenient extension keeps its name
// too, as ext4 does for every new file.
func Mount(dir, lenient string) (d *Disk, err error) {
	d = &Disk{lenient: lenient, watch: func(Image) {}}
	d.root = d.newNode(0o700)
	d.server, err = fs.Mount(dir, d.root, &fs.Options{
		UID: uint32(os.Getuid()), GID: uint32(os.Getgid()), MountOptions: fuse.MountOptions{DisableXAttrs: true},
	})
	return d, err
}

// Unmount fails while the disk is in use.
func (d *Disk) Unmount() error { return d.server.Unmount() }

// Watch is given what a cut may leave just before each sync, and just after it. It must not use the disk.
func (d *Disk) Watch(watch func(Image)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.watch = watch
}

// Cut returns what is sure to outlast a power cut now.
func (d *Disk) Cut() Image {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.image(syncedNames, "now")
}

// Unsynced lists the paths whose name or bytes a power cut may lose.
func (d *Disk) Unsynced() (paths []string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	kept := d.image(syncedNames, "").files
	d.root.walk("", allNames, func(path string, n *node) {
		if file, found := kept[path]; !found || file.node != n || n.dirty {
			paths = append(paths, path)
		}
	})
	slices.Sort(paths)
	return paths
}

// Journal lists what has happened to names and sizes, and each sync: "create PATH",
// "empty PATH", "remove PATH" and "sync PATH".
func (d *Disk) Journal() []string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.journal)
}

func (d *Disk) note(what, path string) { d.journal = append(d.journal, what+" "+path) }

func (d *Disk) sync(n *node) {
	d.mu.Lock()
	defer d.mu.Unlock()
	path := n.Path(nil)
	d.note("sync", path)
	// A disk may store names early. It must then not matter that bytes are still missing.
	d.watch(d.image(allNames, "before the sync of /"+path+", with every name"))
	n.keep()
	if name, parent := n.Parent(); parent != nil && strings.HasSuffix(name, d.lenient) {
		parent.Operations().(*node).names[name] = n
	}
	d.moves = slices.DeleteFunc(d.moves, func(m move) bool {
		if m.from != n && m.to != n {
			return false
		}
		if m.from.names[m.name] == m.node {
			delete(m.from.names, m.name)
		}
		if m.to != n {
			m.to.names[m.newName] = m.node
		}
		return true
	})
	d.watch(d.image(syncedNames, "after the sync of /"+path))
}
