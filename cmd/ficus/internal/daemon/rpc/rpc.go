// Package rpc has what all command handlers need to reply: progress reports, errors with
// an exit status, and conversions to the control socket's messages.
package rpc

import (
	"sync"
	"time"

	"ficus/api"
	"ficus/cmd/ficus/internal/control"
)

// BatchBytes is roughly the largest message in a streamed reply.
const BatchBytes = 512 << 10

const progressInterval = 100 * time.Millisecond

// Reporter streams progress to a command. It ignores failures to send, because a command
// that has gone away cancels the handler's context.
type Reporter struct {
	mu   sync.Mutex
	send func(*control.Step) error
	last time.Time
}

// NewReporter takes a stream's Send method.
func NewReporter(send func(*control.Step) error) *Reporter {
	return &Reporter{send: send, last: time.Now()}
}

// Progress sends at most one report in each progressInterval.
func (r *Reporter) Progress(p api.Progress) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.last) >= progressInterval {
		r.last = time.Now()
		_ = r.send(&control.Step{Progress: ProgressOf(p)})
	}
}

func (r *Reporter) Warn(text string) { r.Step(&control.Step{Warning: []byte(text)}) }

func (r *Reporter) Step(step *control.Step) {
	r.mu.Lock()
	defer r.mu.Unlock()
	_ = r.send(step)
}

// Error returns an error with exactly the given text. Its kind selects the command's exit status.
func Error(kind api.Error, text string) error { return kindError{text, kind} }

type kindError struct {
	text string
	kind api.Error
}

func (e kindError) Error() string { return e.text }

func (e kindError) Unwrap() error { return e.kind }

// TypeNames has the user's word for each kind of object.
var TypeNames = map[api.Kind]string{
	api.KindFile: "file", api.KindDir: "folder", api.KindSymlink: "symlink", api.KindFIFO: "fifo",
	api.KindSocket: "socket", api.KindCharDevice: "device", api.KindBlockDevice: "device", api.KindGraft: "graft point",
}

func VersionOf(v *api.Version) *control.Version {
	return &control.Version{
		Id: v.Content.Stamp.String(), Node: []byte(v.Node), Size: v.Content.Data.Size + int64(len(v.Content.Target)),
		Mtime: int64(v.Content.Mtime), Deleted: v.Deleted, Shown: v.Shown, Type: TypeNames[v.Kind],
	}
}

func ProgressOf(p api.Progress) *control.Progress {
	return &control.Progress{Objects: p.Objects, TotalObjects: p.TotalObjects, Bytes: p.Bytes, TotalBytes: p.TotalBytes}
}

// ToBytes converts paths and names, which need not be UTF-8, for a message.
func ToBytes(texts []string) [][]byte {
	out := make([][]byte, len(texts))
	for i, text := range texts {
		out[i] = []byte(text)
	}
	return out
}
