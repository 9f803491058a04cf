package remote

import (
	"fmt"
	"io"
	"slices"

	"ficus/api"
	"ficus/api/transport/peerpb"
)

// file is open at the host. Nothing is buffered here, so a write that has returned has reached
// the host, even if the link then fails.
type file struct {
	files  *Files
	handle uint64
}

func (f file) call(op api.Op, call *peerpb.FileCall) (*peerpb.FileReply, error) {
	call.Handle = f.handle
	reply, err := f.files.call(op, call)
	if err != nil && f.files.ctx.Err() != nil {
		err = fmt.Errorf("%w: the file was open on a node that is gone: %s", api.ErrStale, err.Error())
	}
	return reply, err
}

func (f file) ReadAt(p []byte, offset int64) (n int, err error) {
	for part := range slices.Chunk(p, maxData) {
		reply, err := f.call(api.OpRead, &peerpb.FileCall{Offset: offset + int64(n), Size: int64(len(part))})
		if err != nil {
			return n, err
		}
		if n += copy(part, reply.GetData()); len(reply.GetData()) < len(part) {
			return n, io.EOF
		}
	}
	return n, nil
}

func (f file) WriteAt(p []byte, offset int64) (n int, err error) {
	for part := range slices.Chunk(p, maxData) {
		reply, err := f.call(api.OpWrite, &peerpb.FileCall{Offset: offset, Data: part})
		if err != nil {
			return n, err
		}
		if reply.GetSize() != int64(len(part)) {
			return n, io.ErrShortWrite
		}
		if n += len(part); offset != api.AtEnd {
			offset += int64(len(part))
		}
	}
	return n, nil
}

func (f file) Truncate(size int64) error {
	return done(f.call(api.OpTruncate, &peerpb.FileCall{Size: size}))
}

func (f file) Zero(offset, length int64) error {
	return done(f.call(api.OpZero, &peerpb.FileCall{Offset: offset, Size: length}))
}

func (f file) Clone(source api.File, limit int64) (int64, error) {
	from, ours := source.(file)
	if !ours || from.files != f.files {
		return 0, nil
	}
	reply, err := f.call(api.OpClone, &peerpb.FileCall{Source: from.handle, Size: limit})
	return reply.GetSize(), err
}

func (f file) Next(offset int64, region api.Region) (int64, error) {
	reply, err := f.call(api.OpNext, &peerpb.FileCall{Offset: offset, Mode: uint32(region)})
	return reply.GetSize(), err
}

func (f file) Stat() (api.Stat, error) { return statOf(f.call(api.OpFileStat, &peerpb.FileCall{})) }

func (f file) SetAttr(change api.AttrChange) (api.Stat, error) {
	return statOf(f.call(api.OpFileSetAttr, &peerpb.FileCall{Change: encodeChange(change)}))
}

func (f file) Flush() error { return done(f.call(api.OpFlush, &peerpb.FileCall{})) }
func (f file) Sync() error  { return done(f.call(api.OpFileSync, &peerpb.FileCall{})) }
func (f file) Close() error { return done(f.call(api.OpClose, &peerpb.FileCall{})) }
