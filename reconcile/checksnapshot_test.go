package reconcile_test

import (
	"errors"
	"testing"

	"ficus/api"
)

func TestWhatAReadOnlyMemberMayWriteAboutMembers(t *testing.T) {
	writer, reader := api.Member{ID: 1, Name: "writer"}, api.Member{ID: 2, Name: "reader", ReadOnly: true}
	for name, c := range map[string]struct {
		record api.Member
		want   error
	}{
		"its address":      {api.Member{ID: 2, Addresses: []string{"host:1"}}, nil},
		"its retirement":   {api.Member{ID: 2, Retired: true}, nil},
		"a new reader":     {api.Member{ID: 4, ReadOnly: true, Admission: []byte("signed")}, nil},
		"a new writer":     {api.Member{ID: 4, Admission: []byte("signed")}, api.ErrDenied},
		"a writer retired": {api.Member{ID: 1, Retired: true}, api.ErrDenied},
		"a reader retired": {api.Member{ID: 3, Retired: true}, api.ErrDenied},
		"a writer's key":   {api.Member{ID: 1, Key: api.NodeKey{1}}, api.ErrDenied},
	} {
		t.Run(name, func(t *testing.T) {
			a := newDiskNode(t, 1, writer, reader, api.Member{ID: 3, ReadOnly: true, Admission: []byte("signed")})
			b := newDiskNode(t, 2)
			b.pull(a)
			check(t, b.PutMember(c.record))
			known := a.replicator.Knowledge()
			_, err := a.replicator.PullFrom(t.Context(), reader, b.replicator, nil)
			if !errors.Is(err, c.want) || a.replicator.Knowledge().Equal(known) != (c.want != nil) {
				t.Errorf("the pull gave %v, and knowledge went from %v to %v", err, known, a.replicator.Knowledge())
			}
		})
	}
}
