package transport

import (
	"fmt"
	"sync"
	"time"

	"github.com/klauspost/compress/s2"
	"google.golang.org/grpc/encoding"
	protocodec "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"ficus/api"
)

// The fields of peerpb.Parcel.
const (
	plainField protowire.Number = 1
	s2Field    protowire.Number = 2
)

// parcelSize leaves room for framing and S2's worst case in a pooled 1 MiB.
const parcelSize = 1<<20 - 64

// parcel is a peerpb.Parcel in pooled memory, which protobuf would copy twice.
type parcel struct {
	field  protowire.Number
	body   []byte
	memory mem.Buffer // holds body
}

func newParcel(field protowire.Number, body *[]byte) *parcel {
	return &parcel{field, *body, mem.NewBuffer(body, buffers)}
}

// codec is protobuf's, with a short cut for parcels.
type codec struct{ encoding.CodecV2 }

func newCodec() codec { return codec{encoding.GetCodecV2(protocodec.Name)} }

func (c codec) Marshal(message any) (mem.BufferSlice, error) {
	p, ok := message.(*parcel)
	if !ok {
		return c.CodecV2.Marshal(message)
	}
	head := protowire.AppendVarint(protowire.AppendTag(nil, p.field, protowire.BytesType), uint64(len(p.body)))
	return mem.BufferSlice{mem.SliceBuffer(head), p.memory}, nil
}

func (c codec) Unmarshal(data mem.BufferSlice, message any) error {
	p, ok := message.(*parcel)
	if !ok {
		if m, isProto := message.(proto.Message); isProto && data.Len() > 2*maxParts {
			if err := checkParts(data.Materialize(), m); err != nil {
				return err
			}
		}
		return c.CodecV2.Unmarshal(data, message)
	}
	p.memory = data.MaterializeToBuffer(buffers)
	whole := p.memory.ReadOnlyData()
	if field, kind, tagSize := protowire.ConsumeTag(whole); tagSize > 0 && kind == protowire.BytesType {
		if body, size := protowire.ConsumeBytes(whole[tagSize:]); tagSize+size == len(whole) {
			p.field, p.body = field, body
		}
	}
	return nil // open refuses a parcel that has no field
}

// open passes the contents to use, and frees them.
func (p *parcel) open(use func([]byte) error) error {
	defer p.memory.Free()
	switch p.field {
	case plainField:
		return use(p.body)
	case s2Field:
		size, err := s2.DecodedLen(p.body)
		if err != nil {
			return malformed("compressed data")
		}
		if size > api.MaxMessage {
			return fmt.Errorf("a compressed message is %w: %d bytes", api.ErrTooBig, size)
		}
		room := buffers.Get(size)
		defer buffers.Put(room)
		plain, err := s2.Decode(*room, p.body)
		if err != nil {
			return malformed("compressed data")
		}
		return use(plain)
	}
	return malformed("parcel")
}

const (
	minCompressed = 512
	// Below this a send never blocks, whatever the link, and compressing is cheap.
	alwaysCompressed = 128 << 10
	// fastLink is the time for one byte on a link that compression cannot help.
	fastLink  = 5 * time.Nanosecond
	maxCredit = 50 * time.Millisecond
)

// compressor compresses only with time that sending would otherwise spend waiting
// for the link: always on a slow one, and hardly ever on a fast one.
type compressor struct {
	mu     sync.Mutex
	credit time.Duration
}

func (p *compressor) addCredit(amount time.Duration) time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.credit = max(-maxCredit, min(p.credit+amount, maxCredit))
	return p.credit
}

// send takes over body, which came from the pool.
func (p *compressor) send(body *[]byte, transmit func(*parcel) error) error {
	packed := p.compress(body)
	size, began := len(packed.body), time.Now()
	err := transmit(packed)
	p.addCredit(max(0, time.Since(began)-time.Duration(size)*fastLink))
	return err
}

func (p *compressor) compress(body *[]byte) *parcel {
	size := len(*body)
	if size < minCompressed || size > api.MaxMessage || size > alwaysCompressed && p.addCredit(0) < 0 {
		return newParcel(plainField, body)
	}
	began := time.Now()
	packed := buffers.Get(s2.MaxEncodedLen(size))
	*packed = s2.Encode(*packed, *body)
	p.addCredit(-time.Since(began))
	if len(*packed) > size-size/10 {
		buffers.Put(packed)
		return newParcel(plainField, body)
	}
	buffers.Put(body)
	return newParcel(s2Field, packed)
}
