// Package measure is a layer that can be slipped between any two that speak
// api.Files. It changes nothing, and counts calls, errors and time.
package measure

import (
	"errors"
	"io"
	"sync/atomic"
	"time"

	"ficus/api"
)

// Figures are the totals for one operation.
type Figures struct {
	Calls, Errors int64
	Time          time.Duration
}

// Meter adds up the calls of any number of layers. The zero Meter is ready.
type Meter struct {
	ops [api.Ops]struct{ calls, errors, nanoseconds atomic.Int64 }
}

// Figures returns the totals of the operations that were called.
func (m *Meter) Figures() map[api.Op]Figures {
	figures := map[api.Op]Figures{}
	for op := range api.Ops {
		if o := &m.ops[op]; o.calls.Load() > 0 {
			figures[op] = Figures{o.calls.Load(), o.errors.Load(), time.Duration(o.nanoseconds.Load())}
		}
	}
	return figures
}

// note records one call, and is meant to be deferred. io.EOF does not count as an error.
func (m *Meter) note(op api.Op, began time.Time, err *error) {
	o := &m.ops[op]
	o.calls.Add(1)
	o.nanoseconds.Add(int64(time.Since(began)))
	if *err != nil && !errors.Is(*err, io.EOF) {
		o.errors.Add(1)
	}
}

// Wrap returns below, measured.
func (m *Meter) Wrap(below api.Files) api.Files { return files{below, m} }
