package kv

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"

	"ficus/api"
)

const (
	redoMagic   = "FicusRedo1"
	redoHeader  = 8 // the lengths of a key and its value
	redoDeleted = ^uint32(0)
)

func writeRedo(path string, group *tree) error {
	return writeDurably(path, func(file io.Writer) error {
		sum := crc32.New(castagnoli)
		w := io.MultiWriter(file, sum)
		_, err := io.WriteString(w, redoMagic)
		var encoded []byte
		group.Ascend(func(e entry) bool {
			length := uint32(len(e.value))
			if e.deleted {
				length = redoDeleted
			}
			encoded = binary.BigEndian.AppendUint32(encoded[:0], uint32(len(e.key)))
			encoded = binary.BigEndian.AppendUint32(encoded, length)
			encoded = append(append(encoded, e.key...), e.value...)
			_, err = w.Write(encoded)
			return err == nil
		})
		if err == nil {
			_, err = file.Write(sum.Sum(nil))
		}
		return err
	})
}

// readRedo returns nil if there is no redo file. One that exists was once whole.
func readRedo(path string) (*tree, error) {
	if err := os.Remove(path + ".new"); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	group, ok := decodeRedo(data)
	if !ok {
		return nil, fmt.Errorf("%w: %s", api.ErrDamaged, path)
	}
	return group, nil
}

func decodeRedo(data []byte) (*tree, bool) {
	end := len(data) - crc32.Size
	if end < 0 || crc32.Checksum(data[:end], castagnoli) != binary.BigEndian.Uint32(data[end:]) {
		return nil, false
	}
	data, ok := bytes.CutPrefix(data[:end], []byte(redoMagic))
	group := newTree()
	for ok && len(data) >= redoHeader {
		keyLength, length := binary.BigEndian.Uint32(data), binary.BigEndian.Uint32(data[4:])
		deleted := length == redoDeleted
		if deleted {
			length = 0
		}
		data = data[redoHeader:]
		if keyLength > maxKey || length > maxValue || int(keyLength+length) > len(data) {
			return nil, false
		}
		group.ReplaceOrInsert(entry{key: string(data[:keyLength]), value: data[keyLength : keyLength+length], deleted: deleted})
		data = data[keyLength+length:]
	}
	return group, ok && len(data) == 0
}
