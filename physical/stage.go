package physical

import (
	"encoding/binary"
	"errors"
	"fmt"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/api/pb"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree"
)

const (
	// A stage's note is at stagePrefix + member, and its objects below that. An
	// empty note means that the objects are rubbish.
	stagePrefix = "g"
	stageBytes  = 16 << 20
)

// Stage gathers the objects of a snapshot until all have come. A small one stays
// in memory; a large one, or one that was cut, is kept with a note that says how
// far it got. It is for one goroutine, and a member has one at a time.
type Stage struct {
	replica *Replica
	from    api.MemberID
	note    []byte
	objects []api.Object // not yet stored
	bytes   int
	stored  bool
}

// Stage returns the stage for a member's snapshots, as it was left.
func (r *Replica) Stage(from api.MemberID) (*Stage, error) {
	s := &Stage{replica: r, from: from}
	var err error
	s.note, s.stored, err = r.table.Get(s.key())
	return s, err
}

func (s *Stage) key() string {
	return string(binary.BigEndian.AppendUint64([]byte(stagePrefix), uint64(s.from)))
}

// Note returns what the last Add said, or nothing for an empty stage.
func (s *Stage) Note() []byte { return s.note }

// Add takes objects in id order, which replace any staged earlier under those ids.
func (s *Stage) Add(objects []api.Object, bytes int, note []byte) error {
	s.objects, s.bytes, s.note = append(s.objects, objects...), s.bytes+bytes, note
	if s.stored || len(s.objects) > s.replica.options.Batch || s.bytes > stageBytes {
		return s.Keep()
	}
	return nil
}

// Keep stores the stage, so that a later exchange can go on from it.
func (s *Stage) Keep() error {
	if err := s.replica.room(int64(s.bytes), kv.Growth); err != nil {
		return err
	}
	tx := s.replica.table.Begin()
	for i := range s.objects {
		value, err := proto.Marshal(s.objects[i].Encode())
		if err != nil {
			return err
		}
		tx.Set(s.key()+tree.IDKey(s.objects[i].ID), value)
	}
	tx.Set(s.key(), s.note)
	if err := tx.Commit(); err != nil {
		return err
	}
	s.objects, s.bytes, s.stored = nil, 0, true
	return nil
}

// Each visits the objects in id order.
func (s *Stage) Each(visit func(*api.Object) error) error {
	if !s.stored {
		for i := range s.objects {
			if err := visit(&s.objects[i]); err != nil {
				return err
			}
		}
		return nil
	}
	var failed error
	err := s.replica.table.Scan(s.key(), s.key()+"\x00", func(_ string, value []byte) bool {
		var m pb.Object
		d := api.Decoder{Err: proto.Unmarshal(value, &m)}
		if object := d.Object(&m); d.Err != nil {
			failed = fmt.Errorf("%w: a staged object: %s", api.ErrDamaged, d.Err.Error())
		} else {
			failed = visit(&object)
		}
		return failed == nil
	})
	if err != nil {
		return err
	}
	return failed
}

// Clear empties the stage.
func (s *Stage) Clear() error {
	s.objects, s.bytes, s.note = nil, 0, nil
	if !s.stored {
		return nil
	}
	tx := s.replica.table.Begin()
	tx.Set(s.key(), nil)
	var failed error
	deleted := 0
	err := s.replica.table.Scan(s.key(), s.key()+"\x00", func(key string, _ []byte) bool {
		tx.Delete(key)
		if deleted++; deleted%s.replica.options.Batch == 0 {
			failed = tx.Commit()
		}
		return failed == nil
	})
	if err != nil || failed != nil {
		return fmt.Errorf("clear a stage: %w", errors.Join(err, failed))
	}
	tx.Delete(s.key())
	if err := tx.Commit(); err != nil {
		return err
	}
	s.stored = false
	return nil
}
