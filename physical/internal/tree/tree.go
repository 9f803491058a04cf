// Package tree keeps one replica's records, and the tree that they show.
//
// A Row holds an object's records and where it is shown; a bucket lists the
// objects that claim one name. Both are brought up to date in the transaction
// that changes the records, so a lookup reads two keys and derives nothing.
// The caller serialises transactions.
package tree

import (
	"encoding/binary"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/physical/internal/blob"
	"ficus/physical/internal/kv"
	"ficus/physical/internal/tree/rowpb"
	"ficus/vv"
)

// OpenFiles tells the tree what programs are doing with files.
type OpenFiles interface {
	// State says how the given generation of a file is held.
	State(id api.ObjectID, generation api.Generation) OpenState
	// Extend offers the readers of a generation a newer content. It reports
	// whether that only appends, so that the generation goes on.
	Extend(id api.ObjectID, generation api.Generation, next api.Content) bool
}

// OpenState describes the handles on a file.
type OpenState struct {
	Open, Writing bool
	// Busy means that the file has unsealed writes, a lock or a writable
	// mapping, so that all openers must stay on this version.
	Busy bool
}

// Config is what a Tree works with.
type Config struct {
	Table *kv.Table
	Blobs *blob.Store
	Files OpenFiles
	Now   func() time.Time
	// Placer is nil where policies are not to be followed.
	Placer api.Placer

	Rand io.Reader
	// AwaitSaves delays some renames by peers. It needs a timer that calls Publish.
	AwaitSaves bool
	// Oversize says that a version's bytes do not fit the disk.
	Oversize func(*api.Content) bool
	// Notify takes the Changes of each step of a long transaction.
	Notify func([]api.Change)
	// Batch is how many rows a long transaction changes before it commits them.
	Batch int
}

// counters is the replica's counters. A transaction works on a copy.
type counters struct {
	self          api.MemberID
	last          vv.Stamp // the latest local stamp, which may be ahead of the stored knowledge
	generation    api.Generation
	event         api.EventID
	objects       int64
	tombstones    int64
	merging       bool      // a merge is half done: the knowledge does not match the rows
	shown         int64     // the sum of the rows' Stored
	locals        int64     // rows that are local
	recheckLocals bool      // some of them may have to be shared
	resyncSalt    vv.Writer // random while the replica needs mending, and else zero
}

// replicaState is all that a transaction may change outside the table.
type replicaState struct {
	counters
	knowledge vv.Vector
	collected vv.Vector
	writer    vv.Writer // zero until this run's first write
}

// rowStore is a replica's table, with its counters and a cache of decoded rows.
type rowStore struct {
	replicaState
	Table *kv.Table
	Now   func() time.Time

	cache   rowCache
	scratch api.Encoder
}

// viewTree is what reading the tree needs beside the rows.
type viewTree struct {
	rowStore
	Blobs  *blob.Store
	Files  OpenFiles
	Placer api.Placer

	members atomic.Pointer[[]api.Member]
	rules   atomic.Pointer[rules]
	// pins changes at once, as a pin too many or too few loses nothing.
	pins pinState
}

// load reads the counters, the members and the pins. An empty table is a new replica.
func (t *viewTree) load() (err error) {
	if t.replicaState, err = readState(t.Table); err != nil {
		return err
	}
	tx := t.Read()
	defer tx.Abort()
	tx.loadMembers()
	tx.loadPins()
	return tx.err
}

// Tree is one replica's records and the tree derived from them.
type Tree struct {
	viewTree
	config Config
	saves  saveTracker
	// private mints the stamps of rows that never leave this node.
	private vv.Stamp
	// paused holds hidden sides of removed files, and files that a peer moved
	// aside, until such changes have stopped.
	paused      map[api.ObjectID]bool
	lastRemoval time.Time
}

// Open reads a replica's counters and members. An empty table is a new replica.
func Open(config Config) (*Tree, error) {
	t := &Tree{config: config, paused: map[api.ObjectID]bool{}}
	t.Table, t.Now, t.Blobs, t.Files, t.Placer = config.Table, config.Now, config.Blobs, config.Files, config.Placer
	return t, t.load()
}

func readState(from kv.Reader) (replicaState, error) {
	var values [3][]byte
	for i, key := range []string{metaKey, knowledgeKey, collectedKey} {
		var err error
		if values[i], _, err = from.Get(key); err != nil {
			return replicaState{}, fmt.Errorf("read the replica's counters: %w", err)
		}
	}
	return decodeState(values)
}

// decodeState takes the values of the meta, knowledge and collected keys.
func decodeState(values [3][]byte) (replicaState, error) {
	var m rowpb.Meta
	d := api.Decoder{Err: proto.Unmarshal(values[0], &m)}
	s := replicaState{
		counters: counters{
			self: api.MemberID(m.GetSelf()), last: d.Stamp(m.GetLast()), generation: api.Generation(m.GetGeneration()),
			event: api.EventID(m.GetEvent()), objects: m.GetObjects(), tombstones: m.GetTombstones(), merging: m.GetMerging(),
			shown: m.GetShown(), resyncSalt: vv.Writer(m.GetMendingSalt()), locals: m.GetLocals(), recheckLocals: m.GetUnsorted(),
		},
		knowledge: d.Vector(nil, values[1]),
		collected: d.Vector(nil, values[2]),
	}
	return s, asDamage(d.Err)
}

// countRow counts a row in, or with a sign of -1 out.
func (m *counters) countRow(row *Row, sign int64) {
	m.objects += sign * boolToInt(!row.Known.IsEmpty())
	m.tombstones += sign * row.tombstones()
	m.shown += sign * row.Stored
	m.locals += sign * boolToInt(row.Local)
}

// asDamage marks a failure to decode what the store gave.
func asDamage(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %s", api.ErrDamaged, err.Error())
}

// Self returns the member that this replica is.
func (s *replicaState) Self() api.MemberID { return s.self }

// Knowledge covers every update that is merged here.
func (s *replicaState) Knowledge() vv.Vector { return s.knowledge.With(s.last) }

// Last returns the latest local stamp.
func (s *replicaState) Last() vv.Stamp { return s.last }

// Collected covers every update whose records may have been dropped.
func (s *replicaState) Collected() vv.Vector { return s.collected }

// Objects counts the objects of which records are kept.
func (s *replicaState) Objects() int64 { return s.objects }

// Tombstones counts the deleted names that are kept but not shown.
func (s *replicaState) Tombstones() int64 { return s.tombstones }

// ShownBytes adds up the bytes of the files that are shown, but for holes.
func (s *replicaState) ShownBytes() int64 { return s.shown }

// Merging reports whether a merge was begun and not ended.
func (s *replicaState) Merging() bool { return s.merging }

// DropCache frees the decoded rows of an idle replica.
func (t *rowStore) DropCache() {
	t.cache, t.scratch = rowCache{}, api.Encoder{}
	t.Table.Rest()
}

func (t *Tree) mintWriter() (vv.Writer, error) {
	var random [8]byte
	if _, err := io.ReadFull(t.config.Rand, random[:]); err != nil {
		return 0, fmt.Errorf("mint a writer id: %w", err)
	}
	return max(vv.Writer(binary.BigEndian.Uint64(random[:])), api.FirstWriter), nil
}
