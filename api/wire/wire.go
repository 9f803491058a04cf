// Package wire writes and reads protobuf fields in place. Records are coded
// millions of times, and going through generated structs took a third of a large
// merge. The .proto files stay the specification; tests hold the two together.
package wire

import (
	"encoding/binary"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"
)

// Message is an encoding under way. As in proto3, zero values are left out.
type Message []byte

// Varint adds an integer field.
func (m *Message) Varint(field protowire.Number, value uint64) {
	if value != 0 {
		*m = protowire.AppendVarint(protowire.AppendTag(*m, field, protowire.VarintType), value)
	}
}

// Bool adds a boolean field.
func (m *Message) Bool(field protowire.Number, value bool) {
	m.Varint(field, protowire.EncodeBool(value))
}

// Fixed64 adds a fixed64 or sfixed64 field.
func (m *Message) Fixed64(field protowire.Number, value uint64) {
	if value != 0 {
		*m = protowire.AppendFixed64(protowire.AppendTag(*m, field, protowire.Fixed64Type), value)
	}
}

// Bytes adds a bytes field.
func (m *Message) Bytes(field protowire.Number, value []byte) {
	if len(value) > 0 {
		*m = protowire.AppendBytes(protowire.AppendTag(*m, field, protowire.BytesType), value)
	}
}

// Text adds a bytes or string field.
func (m *Message) Text(field protowire.Number, value string) {
	if value != "" {
		*m = protowire.AppendString(protowire.AppendTag(*m, field, protowire.BytesType), value)
	}
}

// Start is where the contents of an open field begin.
type Start int

// Begin opens a field that holds whatever is appended until End.
func (m *Message) Begin(field protowire.Number) Start {
	*m = append(protowire.AppendTag(*m, field, protowire.BytesType), 0)
	return Start(len(*m))
}

// End closes a field, by putting its length in front of it.
func (m *Message) End(start Start) {
	size := len(*m) - int(start)
	if size < 0x80 {
		(*m)[start-1] = byte(size)
		return
	}
	var length [binary.MaxVarintLen64]byte
	*m = slices.Replace(*m, int(start)-1, int(start), protowire.AppendVarint(length[:0], uint64(size))...)
}

// Fields steps through an encoded message. A field of another type than its reader
// expects reads as zero.
type Fields struct {
	Rest []byte

	Number protowire.Number
	Value  uint64 // of a varint or fixed64
	Bytes  []byte // part of the message, not a copy
}

// Next moves to the next field. If it finds none and Rest is not empty, the
// message is malformed.
func (f *Fields) Next() bool {
	if len(f.Rest) == 0 {
		return false
	}
	number, kind, tagSize := protowire.ConsumeTag(f.Rest)
	if tagSize < 0 {
		return false
	}
	body, size := f.Rest[tagSize:], 0
	f.Number, f.Value, f.Bytes = number, 0, nil
	switch kind {
	case protowire.VarintType:
		f.Value, size = protowire.ConsumeVarint(body)
	case protowire.Fixed64Type:
		f.Value, size = protowire.ConsumeFixed64(body)
	case protowire.BytesType:
		f.Bytes, size = protowire.ConsumeBytes(body)
	default:
		size = protowire.ConsumeFieldValue(number, kind, body)
	}
	if size < 0 {
		return false
	}
	f.Rest = body[size:]
	return true
}

// Bool reads the field as a boolean.
func (f *Fields) Bool() bool { return f.Value != 0 }
