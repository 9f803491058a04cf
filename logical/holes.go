package logical

import (
	"math"

	"github.com/hanwen/go-fuse/v2/fuse"

	"ficus/api"
)

// Linux's values, which the protocol carries on every system.
const (
	seekData = 3
	seekHole = 4

	keepSize  = 0x01
	punchHole = 0x02
	zeroRange = 0x10
)

func (fs *filesystem) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	region := api.RegionData
	switch {
	case in.Whence != seekData && in.Whence != seekHole:
		return fuse.EINVAL
	case in.Offset > math.MaxInt64:
		return fs.status(api.ErrNoData)
	case in.Whence == seekHole:
		region = api.RegionHole
	}
	offset, err := fs.nodes.file(in.Fh).Next(int64(in.Offset), region)
	out.Offset = uint64(offset)
	return fs.status(err)
}

// Fallocate reserves nothing, as every write goes to a new place on the disk. It
// only checks that the room is there now.
func (fs *filesystem) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	if in.Mode&^(keepSize|punchHole|zeroRange) != 0 {
		return fuse.ENOTSUP
	}
	f, offset, length := fs.nodes.file(in.Fh), int64(in.Offset), int64(in.Length)
	if in.Mode&punchHole == 0 && length > api.MaxFileSize-offset {
		return fs.status(api.ErrTooBig)
	}
	stat, err := f.Stat()
	if err == nil && in.Mode&(punchHole|zeroRange) != 0 {
		err = f.Zero(offset, length)
	} else if err == nil {
		var space api.Space
		if space, err = fs.files.Space(); err == nil && length-stat.Stored > space.Free {
			err = api.ErrNoSpace
		}
	}
	if err == nil && in.Mode&keepSize == 0 && offset+length > stat.Size {
		err = f.Truncate(offset + length)
	}
	return fs.status(err)
}
