package transport

import (
	"math/bits"
	"sync"
)

// maxPooled is the exponent of the largest buffer that is kept: 1 MiB.
const maxPooled = 20

// buffers serves this package and gRPC, which returns a buffer once it is sent.
var buffers = &pool{}

// pool recycles buffers in sizes that are powers of two. Unlike gRPC's own it does
// not clear them, which took a tenth of a transfer's time: each is filled before use.
type pool [maxPooled + 1]sync.Pool

func sizeClass(length int) int { return bits.Len(uint(max(length, 1) - 1)) }

func (p *pool) Get(length int) *[]byte {
	class, room := sizeClass(length), length
	if class <= maxPooled {
		if buffer, found := p[class].Get().(*[]byte); found {
			*buffer = (*buffer)[:length]
			return buffer
		}
		room = 1 << class
	}
	buffer := make([]byte, length, room)
	return &buffer
}

func (p *pool) Put(buffer *[]byte) {
	if class := sizeClass(cap(*buffer)); class <= maxPooled && cap(*buffer) == 1<<class {
		p[class].Put(buffer)
	}
}
