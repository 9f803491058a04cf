package blob

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"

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

func appendHeader(buf []byte, id api.BlobID, length int, checksum uint32) []byte {
	return appendDescription(binary.BigEndian.AppendUint32(append(buf, packMagic...), checksum), id, length)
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
func scanPack(pack []byte, visit func(id api.BlobID, offset int, data []byte) error) error {
	for at := 0; ; {
		skipped := bytes.Index(pack[at:], []byte(packMagic))
		if skipped < 0 {
			return nil
		}
		at += skipped
		id, data, ok := decodeEntry(pack[at:])
		if !ok {
			at++
			continue
		}
		if err := visit(id, at, data); err != nil {
			return err
		}
		at += packHeader + len(data)
	}
}
