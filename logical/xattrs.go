package logical

import (
	"errors"
	"slices"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"

	"ficus/api"
)

const (
	capabilityXattr = "security.capability"
	// Access lists live here. They would be stored but not enforced, so they are refused.
	systemXattrs = "system."

	xattrCreate  = 1
	xattrReplace = 2
)

// xattrSpaces are those that a local disk takes too, so that a volume can be exported.
var xattrSpaces = []string{"user", "trusted", "security"}

func fit(value, dest []byte) (uint32, fuse.Status) {
	if len(value) > len(dest) {
		return uint32(len(value)), fuse.ERANGE
	}
	return uint32(copy(dest, value)), fuse.OK
}

func (fs *filesystem) GetXAttr(_ <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	if strings.HasPrefix(name, systemXattrs) {
		return 0, fuse.ENOTSUP
	}
	value, err := fs.files.Xattr(fs.nodes.get(in.NodeId).object, name)
	if err != nil {
		return 0, fs.status(err)
	}
	return fit(value, dest)
}

func (fs *filesystem) ListXAttr(_ <-chan struct{}, in *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	names, err := fs.files.ListXattrs(fs.nodes.get(in.NodeId).object)
	if err != nil {
		return 0, fs.status(err)
	}
	var list []byte
	for _, name := range names {
		if in.Uid == 0 || !strings.HasPrefix(name, "trusted.") {
			list = append(append(list, name...), 0)
		}
	}
	return fit(list, dest)
}

func (fs *filesystem) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	mode := api.XattrAny
	space, rest, found := strings.Cut(name, ".")
	switch {
	case !found || !slices.Contains(xattrSpaces, space):
		return fuse.ENOTSUP
	case rest == "":
		return fuse.EINVAL
	case in.Flags&xattrCreate != 0:
		mode = api.XattrCreate
	case in.Flags&xattrReplace != 0:
		mode = api.XattrReplace
	}
	n := fs.nodes.get(in.NodeId)
	if err := fs.revalidateIfClosed(n, in.Pid); err != nil {
		return fs.status(err)
	}
	return fs.status(fs.files.SetXattr(n.object, name, value, mode))
}

func (fs *filesystem) RemoveXAttr(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if strings.HasPrefix(name, systemXattrs) {
		return fuse.ENOTSUP
	}
	n := fs.nodes.get(in.NodeId)
	if err := fs.revalidateIfClosed(n, in.Pid); err != nil {
		return fs.status(err)
	}
	return fs.status(fs.files.RemoveXattr(n.object, name))
}

// dropCapabilities must be called when a file's bytes change, as on a local disk.
func (fs *filesystem) dropCapabilities(n *node) error {
	if err := fs.files.RemoveXattr(n.object, capabilityXattr); !errors.Is(err, api.ErrNoAttr) && !errors.Is(err, api.ErrStale) {
		return err
	}
	return nil
}
