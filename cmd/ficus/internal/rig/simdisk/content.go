package simdisk

import "maps"

const pageSize = 4096

// page never changes, so the states of a file share it.
type page [pageSize]byte

// content is a file's bytes. Pages that are not there are zeros.
type content struct {
	size  int64
	pages map[int64]*page // by offset
}

func newContent() *content { return &content{pages: map[int64]*page{}} }

func (c *content) clone() *content { return &content{c.size, maps.Clone(c.pages)} }

func (c *content) page(at int64) page {
	if p := c.pages[at-at%pageSize]; p != nil {
		return *p
	}
	return page{}
}

func (c *content) readAt(data []byte, at int64) []byte {
	data = data[:max(0, min(int64(len(data)), c.size-at))]
	for rest := data; len(rest) > 0; {
		p := c.page(at)
		n := copy(rest, p[at%pageSize:])
		rest, at = rest[n:], at+int64(n)
	}
	return data
}

func (c *content) writeAt(data []byte, at int64) {
	for c.size = max(c.size, at+int64(len(data))); len(data) > 0; {
		p := c.page(at)
		n := copy(p[at%pageSize:], data)
		c.pages[at-at%pageSize] = &p
		data, at = data[n:], at+int64(n)
	}
}

func (c *content) truncate(size int64) {
	if size < c.size {
		c.writeAt(make([]byte, pageSize-size%pageSize), size)
		maps.DeleteFunc(c.pages, func(at int64, _ *page) bool { return at >= size })
	}
	c.size = size
}
