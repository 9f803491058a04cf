package units

import (
	"bytes"
	"crypto/sha1"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"hash/maphash"
	"slices"
)

// gitIndex is what units need of git's index. gitformat-index(5) gives the format.
type gitIndex struct {
	// paths has, in order, the hashes of the tracked paths and of the folders above them.
	paths []uint64
	// digest covers what is staged, and leaves out the times and sizes that git only caches.
	digest [sha256.Size]byte
	// shared names the file that has the other entries of a split index.
	shared string
}

var pathSeed = maphash.MakeSeed()

func (x *gitIndex) has(path string) bool {
	_, found := slices.BinarySearch(x.paths, maphash.String(pathSeed, path))
	return found
}

// parseGitIndex returns nil if it cannot. The file does not say how long its object ids are.
func parseGitIndex(data []byte) *gitIndex {
	if len(data) == 0 {
		return &gitIndex{}
	}
	for _, idBytes := range []int{sha1.Size, sha256.Size} {
		if index := parseIndexWith(data, idBytes); index != nil {
			return index
		}
	}
	return nil
}

// The parts of an entry.
const (
	statBytes    = 40
	modeOffset   = 24
	extendedFlag = 0x4000
	lengthMask   = 0x0fff
)

func parseIndexWith(data []byte, idBytes int) *gitIndex {
	if len(data) < 12+idBytes || string(data[:4]) != "DIRC" {
		return nil
	}
	version, entries, rest := binary.BigEndian.Uint32(data[4:]), binary.BigEndian.Uint32(data[8:]), data[12:len(data)-idBytes]
	index, digest := &gitIndex{}, sha256.New()
	var path, previous []byte
	for ; entries > 0 && version >= 2 && version <= 4; entries-- {
		fixed := statBytes + idBytes + 2
		if len(rest) < fixed+2 {
			return nil
		}
		flags := binary.BigEndian.Uint16(rest[fixed-2:])
		if flags&extendedFlag != 0 {
			fixed += 2
		}
		name, kept := rest[fixed:], 0
		if version == 4 {
			var cut int
			cut, name = offsetVarint(name)
			kept = len(previous) - cut
		}
		end := bytes.IndexByte(name, 0)
		if end < 0 || kept < 0 || kept > len(previous) || min(kept+end, lengthMask) != int(flags&lengthMask) {
			return nil
		}
		path = append(append(path[:0], previous[:kept]...), name[:end]...)
		digest.Write(rest[modeOffset : modeOffset+4])
		digest.Write(rest[statBytes:fixed])
		digest.Write(path)
		index.add(path, previous)
		path, previous = previous, path

		if length := (fixed + end + 8) &^ 7; version == 4 {
			rest = name[end+1:]
		} else if length <= len(rest) {
			rest = rest[length:]
		} else {
			return nil
		}
	}
	for len(rest) >= 8 && int64(binary.BigEndian.Uint32(rest[4:])) <= int64(len(rest)-8) {
		extension := rest[:8+binary.BigEndian.Uint32(rest[4:])]
		if rest = rest[len(extension):]; string(extension[:4]) == "link" && len(extension) >= 8+idBytes {
			index.shared = hex.EncodeToString(extension[8 : 8+idBytes])
			digest.Write(extension)
		}
	}
	if entries > 0 || len(rest) > 0 {
		return nil
	}
	slices.Sort(index.paths)
	digest.Sum(index.digest[:0])
	return index
}

// add lists a path, and the folders above it that the previous path did not have.
func (x *gitIndex) add(path, previous []byte) {
	x.paths = append(x.paths, maphash.Bytes(pathSeed, path))
	for i := len(path) - 1; i > 0; i-- {
		if path[i] != '/' {
			continue
		}
		if bytes.HasPrefix(previous, path[:i+1]) {
			return
		}
		x.paths = append(x.paths, maphash.Bytes(pathSeed, path[:i]))
	}
}

// offsetVarint reads git's own kind of varint. A malformed one leaves no rest.
func offsetVarint(data []byte) (value int, rest []byte) {
	for i, b := range data[:min(len(data), 4)] {
		if value = value<<7 | int(b&0x7f); b < 0x80 {
			return value, data[i+1:]
		}
		value++
	}
	return 0, nil
}
