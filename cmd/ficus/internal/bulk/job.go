// Package bulk copies whole trees into and out of a replica, bypassing FUSE.
package bulk

import (
	"context"
	"errors"
	"fmt"

	"ficus/api"
	"ficus/physical"
)

const bufferSize = 1 << 20

// Job is one copy. A file that fails is reported and the rest go on.
type Job struct {
	Replica  *physical.Replica
	Progress func(api.Progress)
	Warn     func(text string)
	// Skip lists mount points not to enter. Home is a folder to leave out, by whatever path it is reached.
	Skip []string
	Home string
	// Grafted finds the replica of a grafted volume; nil if there is none.
	Grafted func(api.VolumeID) *physical.Replica
	// OpenRemote, if set, reaches a graft that is not stored here, by its path from the exported folder.
	OpenRemote func(path string) (api.Files, api.Stat, error)
	// Exclusively, if set, runs work with exclusive control of a folder, if that is strict.
	Exclusively func(replica *physical.Replica, dir api.ObjectID, work func() error) error

	ctx    context.Context
	done   api.Progress
	failed int
	buffer []byte
}

func (j *Job) begin(ctx context.Context) { j.ctx, j.buffer = ctx, make([]byte, bufferSize) }

func (j *Job) warn(path, text string) { j.Warn(fmt.Sprintf("%q %s", path, text)) }

func (j *Job) advance(objects, bytes int64) error {
	j.done.Objects += objects
	j.done.Bytes += bytes
	j.Progress(j.done)
	return j.ctx.Err()
}

// recordResult notes that one path failed, unless all that follow would fail too.
func (j *Job) recordResult(path string, err error) error {
	if err == nil {
		return j.advance(1, 0)
	}
	for _, fatal := range append(fullDisk, api.ErrNoSpace, api.ErrReadOnly, api.ErrClosed, context.Canceled) {
		if errors.Is(err, fatal) {
			return err
		}
	}
	j.failed++
	j.Warn(fmt.Sprintf("%q: %v", path, err))
	return nil
}

func (j *Job) end(err error) (api.Progress, error) {
	if err == nil && j.failed > 0 {
		err = fmt.Errorf("%d could not be copied; the other %d were", j.failed, j.done.Objects)
	}
	return j.done, err
}
