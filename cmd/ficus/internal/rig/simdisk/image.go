package simdisk

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"syscall"
)

// Image is the files and folders that a power cut has left.
type Image struct {
	// When says where the cut fell.
	When  string
	files map[string]file
}

type file struct {
	node *node
	*content
}

// naming gives the entries of a folder that a cut leaves.
type naming func(*node) map[string]*node

func syncedNames(n *node) map[string]*node { return n.names }

func allNames(n *node) map[string]*node {
	names := map[string]*node{}
	for name, child := range n.Children() {
		names[name] = child.Operations().(*node)
	}
	return names
}

func (n *node) walk(dir string, names naming, visit func(path string, n *node)) {
	for name, child := range names(n) {
		path := filepath.Join(dir, name)
		visit(path, child)
		child.walk(path, names, visit)
	}
}

func (d *Disk) image(names naming, when string) Image {
	image := Image{when, map[string]file{}}
	d.root.walk("", names, func(path string, n *node) { image.files[path] = file{n, n.synced} })
	return image
}

// Equal reports whether two images have the same files, as of the same syncs.
func (i Image) Equal(other Image) bool { return maps.Equal(i.files, other.files) }

// Write makes the image's files and folders in a real folder.
func (i Image) Write(dir string) (err error) {
	for _, path := range slices.Sorted(maps.Keys(i.files)) {
		switch f := i.files[path]; f.node.Mode() {
		case syscall.S_IFDIR:
			err = errors.Join(err, os.Mkdir(filepath.Join(dir, path), 0o700))
		case syscall.S_IFREG:
			err = errors.Join(err, f.write(filepath.Join(dir, path)))
		}
	}
	return err
}

func (c *content) write(path string) error {
	to, err := os.OpenFile(path, os.O_CREATE|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	for at, data := range c.pages {
		_, failed := to.WriteAt(data[:], at)
		err = errors.Join(err, failed)
	}
	return errors.Join(err, to.Truncate(c.size), to.Close())
}
