package kv

import (
	"cmp"
	"slices"
	"strings"
)

// source gives writes in the order of compareWrites, until it has no more.
type source func() (write versioned, ok bool, err error)

// compareWrites orders by key, with the latest write of each key first.
func compareWrites(a, b versioned) int {
	return cmp.Or(strings.Compare(a.key, b.key), cmp.Compare(b.at, a.at))
}

// merge visits the latest write up to a version of each key with a prefix, until visit
// refuses. It fails as soon as one source does.
func merge(sources []source, prefix string, at version, visit func(versioned) bool) error {
	type head struct {
		versioned
		rest source
	}
	queue := make([]head, 0, len(sources)) // the next write is last
	enqueue := func(next source) error {
		write, ok, err := next()
		if ok && strings.HasPrefix(write.key, prefix) {
			i := len(queue)
			for i > 0 && compareWrites(queue[i-1].versioned, write) < 0 {
				i--
			}
			queue = slices.Insert(queue, i, head{write, next})
		}
		return err
	}
	for _, next := range sources {
		if err := enqueue(next); err != nil {
			return err
		}
	}
	for previous := ""; len(queue) > 0; {
		first := queue[len(queue)-1]
		if queue = queue[:len(queue)-1]; first.at <= at && first.key != previous {
			if previous = first.key; !visit(first.versioned) {
				return nil
			}
		}
		if err := enqueue(first.rest); err != nil {
			return err
		}
	}
	return nil
}
