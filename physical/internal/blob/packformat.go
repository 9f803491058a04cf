package blob

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"maps"
	"os"
	"slices"

	"ficus/api"
)

// A pack entry is the magic, a checksum of all that follows it, the hash, the
// level, the length and the bytes.
const (
	packMagic  = "Fic1"
	checksumAt = len(packMagic)
	hashAt     = checksumAt + 4
	levelAt    = hashAt + hashSize
	lengthAt   = levelAt + 1
	packHeader = 45
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func appendDescription(buf []byte, id api.BlobID, length int) []byte {
	return binary.BigEndian.AppendUint32(append(append(buf, id.Hash[:]...), byte(id.Level)), uint32(length))
}

func entryChecksum(id api.BlobID, data []byte) uint32 {
	description := appendDescription(make([]byte, 0, packHeader), id, len(data))
	return crc32.Update(crc32.Checksum(description, castagnoli), castagnoli, data)
}

func appendEntry(buf []byte, id api.BlobID, data []byte, checksum uint32) []byte {
	buf = binary.BigEndian.AppendUint32(append(buf, packMagic...), checksum)
	return append(appendDescription(buf, id, len(data)), data...)
}

// decodeEntry parses the entry at the start of pack, if it is whole and intact.
func decodeEntry(pack []byte) (id api.BlobID, data []byte, ok bool) {
	if len(pack) < packHeader {
		return id, nil, false
	}
	length := binary.BigEndian.Uint32(pack[lengthAt:])
	if length == 0 || length > api.MaxBlob || int(length) > len(pack)-packHeader {
		return id, nil, false
	}
	id = api.BlobID{Hash: api.Hash(pack[hashAt:]), Level: api.Level(pack[levelAt])}
	data = pack[packHeader : packHeader+length]
	return id, data, entryChecksum(id, data) == binary.BigEndian.Uint32(pack[checksumAt:]) && Check(id, data) == nil
}

// scanPack visits the intact entries of a pack, stepping over damage.
func scanPack(pack []byte, visit func(api.BlobID, []byte) error) error {
	for {
		start := bytes.Index(pack, []byte(packMagic))
		if start < 0 {
			return nil
		}
		id, data, ok := decodeEntry(pack[start:])
		if !ok {
			pack = pack[start+1:]
			continue
		}
		if err := visit(id, data); err != nil {
			return err
		}
		pack = pack[start+packHeader+len(data):]
	}
}

// Salvage visits every intact blob in the packs of dir, without an index. A list
// may come before its subtree, or without it.
func Salvage(dir string, visit func(id api.BlobID, data []byte) error) error {
	sizes, err := listPacks(dir)
	if err != nil {
		return err
	}
	for _, id := range slices.Sorted(maps.Keys(sizes)) {
		pack, err := os.ReadFile(id.path(dir))
		if err != nil {
			return err
		}
		if err := scanPack(pack, visit); err != nil {
			return err
		}
	}
	return nil
}
