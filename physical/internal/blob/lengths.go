package blob

import (
	"context"
	"encoding/binary"
	"maps"

	"ficus/api"
	"ficus/physical/internal/kv"
)

// lengthPrefix is followed by a pack's number. The value is how long the index needs that pack
// to be. It only saves a scan of the whole index at start-up.
const lengthPrefix = "P"

func lengthKey(pack packID) string {
	return string(binary.BigEndian.AppendUint32([]byte(lengthPrefix), uint32(pack)))
}

func setLength(tx *kv.Tx, pack packID, length int64) {
	tx.Set(lengthKey(pack), binary.BigEndian.AppendUint64(nil, uint64(length)))
}

func (s *Store) recordedLengths() (map[packID]int64, error) {
	lengths := map[packID]int64{}
	err := s.table.Scan(lengthPrefix, "", func(key string, value []byte) bool {
		if len(key) == len(lengthPrefix)+4 && len(value) == 8 {
			lengths[packID(binary.BigEndian.Uint32([]byte(key[len(lengthPrefix):])))] = int64(binary.BigEndian.Uint64(value))
		}
		return true
	})
	return lengths, err
}

// FindMissingPacks lists as Damaged every blob whose pack is gone or too short. It is for
// a store that has just been opened. The index stays as it is, as the packs may be put back.
func (s *Store) FindMissingPacks(ctx context.Context) error {
	recorded, err := s.recordedLengths()
	sizes := s.packs.sizes()
	if err != nil || maps.EqualFunc(recorded, sizes, func(needed, size int64) bool { return needed <= size }) {
		return err
	}
	needed := map[packID]int64{}
	for pack := range sizes {
		needed[pack] = 0
	}
	err = s.scanLocations(ctx, func(id api.BlobID, at location) {
		if needed[at.pack] = max(needed[at.pack], at.end()); at.end() > sizes[at.pack] {
			s.noteDamage(id)
		}
	})
	if err != nil {
		return err
	}
	tx := s.table.Begin()
	for pack := range recorded {
		tx.Delete(lengthKey(pack))
	}
	for pack, length := range needed {
		setLength(tx, pack, length)
		s.packs.reserve(pack)
	}
	if s.table.Room(0, kv.Relief) != nil {
		return nil //nolint:nilerr // the next start only scans again
	}
	return tx.Commit()
}
