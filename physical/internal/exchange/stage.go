package exchange

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/klauspost/compress/s2"

	"ficus/api"
	"ficus/api/wire"
	"ficus/physical/internal/core"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree/rowstore"
)

// A stage's note is stored at stagePrefix + member, and its objects under keys that extend
// that one. An empty note means that those are garbage.
const (
	stagePrefix = "g"
	// Objects come in id order, and are stored in runs: a key for each would cost as much as the
	// merge. Objects that are sent again after an interruption are stored singly.
	runPrefix    = "r" // + the id of its last object
	resentPrefix = "a" // + id
	lastKey      = "l" // the id of the last object in a run

	runBytes   = 128 << 10
	stageBytes = 16 << 20
	// decodedBatches bounds a stage that is also kept in memory, as it is read three times.
	decodedBatches = 4
)

// Stage gathers the objects of a snapshot until all have come. A small one stays in memory; a
// large or interrupted one is stored, with a note that says how far it got. It is for one
// goroutine, and each member has at most one.
type Stage struct {
	replica *core.Replica
	from    api.MemberID
	note    []byte
	objects []api.Object // not yet stored
	bytes   int
	stored  bool
	// decoded is a copy of the stored objects, while they are few and came without interruption.
	decoded []api.Object
	kept    int // bytes that Keep has stored
}

// Stage returns the stage for a member's snapshots, as it was left.
func (e *Exchange) Stage(from api.MemberID) (*Stage, error) {
	s := &Stage{replica: e.replica, from: from}
	var err error
	s.note, s.stored, err = e.replica.Table.Get(s.key())
	return s, err
}

func (s *Stage) key() string {
	return string(binary.BigEndian.AppendUint64([]byte(stagePrefix), uint64(s.from)))
}

// Note returns the note of the last Add, or nothing for an empty stage.
func (s *Stage) Note() []byte { return s.note }

// Add takes objects in id order, which replace any staged earlier under those ids.
func (s *Stage) Add(objects []api.Object, bytes int, note []byte) error {
	if s.bytes, s.note = s.bytes+bytes, note; len(s.objects) == 0 {
		s.objects = objects
	} else {
		s.objects = append(s.objects, objects...)
	}
	if s.stored || len(s.objects) > s.replica.Options.Batch || s.bytes > stageBytes {
		return s.Keep()
	}
	return nil
}

// Keep stores the stage, so that a later exchange can go on from it.
func (s *Stage) Keep() error {
	if err := s.replica.Guard.Reserve(int64(s.bytes), kv.Growth); err != nil {
		return err
	}
	tx := s.replica.Table.Begin()
	last, _, err := tx.Get(s.key() + lastKey)
	if err != nil {
		return err
	}
	var run api.Encoder
	var packed []byte
	whole := !s.stored || s.decoded != nil
	for i := range s.objects {
		id := rowstore.IDKey(s.objects[i].ID)
		if id <= string(last) {
			whole = false
			tx.Set(s.key()+resentPrefix+id, s.objects[i].Encode(nil))
		} else if run.Object(1, &s.objects[i]); len(run.Message) >= runBytes || i == len(s.objects)-1 {
			packed = s2.Encode(packed[:cap(packed)], run.Message)
			tx.Set(s.key()+runPrefix+id, packed)
			tx.Set(s.key()+lastKey, []byte(id))
			run.Message = run.Message[:0]
		}
	}
	tx.Set(s.key(), s.note)
	if err := tx.Commit(); err != nil {
		return err
	}
	if s.kept += s.bytes; whole && len(s.decoded)+len(s.objects) <= decodedBatches*s.replica.Options.Batch && s.kept <= stageBytes {
		s.decoded = append(s.decoded, s.objects...)
	} else {
		s.decoded = nil
	}
	s.objects, s.bytes, s.stored = nil, 0, true
	return nil
}

// Each visits the objects in id order. The caller may keep a copy of an object, but not the pointer.
func (s *Stage) Each(visit func(*api.Object) error) error {
	if objects := s.objects; !s.stored || s.decoded != nil {
		if s.stored {
			objects = s.decoded
		}
		for i := range objects {
			if err := visit(&objects[i]); err != nil {
				return err
			}
		}
		return nil
	}
	reader := stageReader{Stage: s, visit: visit}
	err := s.replica.Table.Scan(s.key()+runPrefix, "", func(key string, value []byte) bool {
		reader.err = reader.run(key[len(s.key()+runPrefix):], value)
		return reader.err == nil
	})
	return errors.Join(err, reader.err)
}

// stageReader reads the runs, and merges in the objects that were sent again.
type stageReader struct {
	*Stage
	visit  func(*api.Object) error
	done   string // the last id of the previous run
	plain  []byte
	object api.Object
	err    error
}

func (r *stageReader) run(last string, packed []byte) (err error) {
	var d api.Decoder
	var resent []api.Object
	prefix := r.key() + resentPrefix
	err = r.replica.Table.Scan(prefix, prefix+r.done+"\x00", func(key string, value []byte) bool {
		if key > prefix+last {
			return false
		}
		resent = append(resent, d.Object(value))
		return true
	})
	if r.done = last; err != nil {
		return err
	}
	if r.plain, err = s2.Decode(r.plain[:cap(r.plain)], packed); err != nil {
		return damagedStage(err)
	}
	for fields := (wire.Fields{Rest: r.plain}); len(fields.Rest) > 0 && err == nil; {
		if !fields.Next() {
			d.Finish(&fields)
		}
		if r.object = d.Object(fields.Bytes); d.Err != nil {
			return damagedStage(d.Err)
		}
		for ; len(resent) > 0 && resent[0].ID.Compare(r.object.ID) < 0; resent = resent[1:] {
			if err := r.visit(&resent[0]); err != nil {
				return err
			}
		}
		if len(resent) > 0 && resent[0].ID == r.object.ID {
			r.object, resent = resent[0], resent[1:]
		}
		err = r.visit(&r.object)
	}
	return err
}

func damagedStage(cause error) error {
	return fmt.Errorf("%w: a staged object: %s", api.ErrDamaged, cause.Error())
}

// Clear empties the stage.
func (s *Stage) Clear() error {
	s.objects, s.bytes, s.note, s.decoded, s.kept = nil, 0, nil, nil, 0
	if !s.stored {
		return nil
	}
	tx := s.replica.Table.Begin()
	tx.Set(s.key(), nil)
	var failed error
	deleted := 0
	err := s.replica.Table.Scan(s.key(), s.key()+"\x00", func(key string, _ []byte) bool {
		tx.Delete(key)
		if deleted++; deleted%s.replica.Options.Batch == 0 {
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
