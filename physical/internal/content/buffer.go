package content

import (
	"math/bits"
	"sync"
)

const smallestBuffer = 4 << 10

// pools[n] holds arrays of 1<<n bytes.
var pools [bits.UintSize]sync.Pool

// buffer is a byte slice whose array comes from a pool. The zero value is empty.
type buffer struct {
	data   []byte
	pooled *[]byte
}

// reserve makes room for size bytes, keeping those in data.
func (b *buffer) reserve(size int) {
	if size <= cap(b.data) {
		return
	}
	class := bits.Len(uint(max(size, smallestBuffer) - 1))
	array, ok := pools[class].Get().(*[]byte)
	if !ok {
		array = new(make([]byte, 1<<class))
	}
	kept := copy(*array, b.data)
	b.release()
	b.data, b.pooled = (*array)[:kept], array
}

// sized returns size bytes of scratch space.
func (b *buffer) sized(size int) []byte {
	b.reserve(size)
	return b.data[:size]
}

func (b *buffer) release() {
	if b.pooled != nil {
		pools[bits.Len(uint(cap(b.data)-1))].Put(b.pooled)
	}
	*b = buffer{}
}
