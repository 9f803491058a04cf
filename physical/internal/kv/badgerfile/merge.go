package badgerfile

import (
	"cmp"
	"slices"
	"strings"
)

// Source gives writes in the order of Compare, until it has no more.
type Source func() (write Write, ok bool, err error)

// Compare orders by key, with the latest write of each key first.
func Compare(a, b Write) int {
	return cmp.Or(strings.Compare(a.Key, b.Key), cmp.Compare(b.At, a.At))
}

// Merge visits the latest write up to a version of each key with a prefix, until visit
// refuses. It fails as soon as one source does.
func Merge(sources []Source, prefix string, at Version, visit func(Write) bool) error {
	type head struct {
		Write
		rest Source
	}
	queue := make([]head, 0, len(sources)) // the next write is last
	enqueue := func(next Source) error {
		write, ok, err := next()
		if ok && strings.HasPrefix(write.Key, prefix) {
			i := len(queue)
			for i > 0 && Compare(queue[i-1].Write, write) < 0 {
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
		if queue = queue[:len(queue)-1]; first.At <= at && first.Key != previous {
			if previous = first.Key; !visit(first.Write) {
				return nil
			}
		}
		if err := enqueue(first.rest); err != nil {
			return err
		}
	}
	return nil
}
