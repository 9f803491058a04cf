package bulk

import (
	"errors"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"ficus/api"
	"ficus/physical"
)

const (
	// maxPasses is how often a file that changes is read, in search of two equal readings.
	maxPasses = 4
	// clockStep is longer than the granularity of file timestamps.
	clockStep = 20 * time.Millisecond
)

var (
	errShrank       = errors.New("it shrank while it was read")
	errKeptChanging = errors.New("it kept changing while it was read, and is left out; stop the program that writes it, and try again")
)

func differs(before, after *unix.Stat_t) bool {
	return before.Size != after.Size || before.Mtim != after.Mtim || before.Ctim != after.Ctim
}

// changed reports whether an open source is no longer as its info says.
func (s *source) changed() (bool, error) {
	var now unix.Stat_t
	err := unix.Fstat(int(s.file.Fd()), &now)
	return differs(&s.info, &now), err
}

// readConsistent stores a file as it was at one instant. One pass will do if nothing can
// have written meanwhile. Otherwise two must agree, as a write through a mapping leaves no trace.
func (in *importer) readConsistent(from *source) (*physical.Content, api.Ref, error) {
	// A change within the same step of the clock would not show.
	if age := time.Since(time.Unix(from.info.Ctim.Unix())); age >= 0 && age < clockStep {
		time.Sleep(clockStep - age)
	}
	from.busy = hasWriter(from.file)
	var last *api.Ref
	for range maxPasses {
		content := in.replica.Content(api.Ref{})
		var data api.Ref
		err := in.read(from.file, &from.info, content)
		if err == nil {
			data, err = content.Seal(from.info.Size)
		}
		changed, statErr := from.changed()
		if from.busy = from.busy || changed; err == nil && statErr == nil && (!from.busy || last != nil && *last == data) {
			return content, data, nil
		}
		content.Close()
		if last = &data; errors.Is(err, errShrank) {
			last, err = nil, unix.Fstat(int(from.file.Fd()), &from.info)
		}
		if err = errors.Join(err, statErr); err != nil {
			return nil, data, err
		}
	}
	from.busy = false
	return nil, api.Ref{}, errKeptChanging
}

// read copies a file's bytes, skipping its holes.
func (in *importer) read(file *os.File, info *unix.Stat_t, to io.WriterAt) error {
	sparse := info.Blocks*512 < info.Size
	for offset, end := int64(0), int64(0); offset < info.Size; {
		if offset >= end {
			if offset, end = nextData(file, offset, info.Size, sparse); offset >= info.Size {
				break
			}
		}
		n, err := file.ReadAt(in.buffer[:min(bufferSize, end-offset)], offset)
		if errors.Is(err, io.EOF) {
			return errShrank
		} else if err != nil {
			return err
		}
		if _, err := to.WriteAt(in.buffer[:n], offset); err != nil {
			return err
		}
		offset += int64(n)
		if err := in.advance(0, int64(n)); err != nil {
			return err
		}
	}
	return nil
}

// nextData finds the next range that is not a hole. If the system cannot tell, it returns
// the rest of the file.
func nextData(file *os.File, offset, size int64, sparse bool) (start, end int64) {
	if !sparse {
		return offset, size
	}
	start, err := file.Seek(offset, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		return size, size
	}
	if err == nil {
		end, err = file.Seek(start, unix.SEEK_HOLE)
	}
	if err != nil || end <= start {
		return offset, size
	}
	return start, min(end, size)
}
