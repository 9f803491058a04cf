package transport

import (
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"ficus/api"
)

// maxParts bounds the nested messages and list elements in a message, because each takes two
// bytes on the wire and hundreds in memory. The largest real message has 150,000.
const maxParts = 1 << 18

var errTooManyParts = fmt.Errorf("a message is %w: it has more than %d parts", api.ErrTooBig, maxParts)

// checkParts enforces maxParts on an encoded message, before any of it is allocated.
func checkParts(data []byte, message proto.Message) error {
	if len(data) > 2*maxParts && countParts(data, message.ProtoReflect().Descriptor()) > maxParts {
		return errTooManyParts
	}
	return nil
}

// countParts stops at whatever is malformed, as decoding will.
func countParts(data []byte, message protoreflect.MessageDescriptor) (parts int) {
	for len(data) > 0 && parts <= maxParts {
		number, kind, size := protowire.ConsumeField(data)
		if size < 0 {
			break
		}
		if field := message.Fields().ByNumber(number); field != nil && kind == protowire.BytesType && (field.IsList() || field.Message() != nil) {
			if parts++; field.Message() != nil {
				_, _, tag := protowire.ConsumeTag(data)
				inner, _ := protowire.ConsumeBytes(data[tag:])
				parts += countParts(inner, field.Message())
			}
		}
		data = data[size:]
	}
	return parts
}
