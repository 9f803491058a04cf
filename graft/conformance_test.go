package graft_test

import (
	"testing"

	"ficus/api"
	"ficus/api/filestest"
	"ficus/api/measure"
	"ficus/graft/remote"
	"ficus/volume"
)

// hosted is a volume on one machine, grafted in a parent that another has too.
type hosted struct {
	child, parent, guest *store
}

func newHosted(t *testing.T) hosted {
	parent := newMachine(t, "host").found()
	child := parent.create("g")
	return hosted{child, parent, newMachine(t, "guest").join(parent, false)}
}

// visit speaks to the host as the guest's grafts would.
func (h hosted) visit() (*remote.Files, error) {
	host, guest := h.parent.machine, h.guest.machine
	link := must(guest.Link(guest.t.Context(), host.identity.Key(), host.Addresses()))
	credential := remote.Credential{Volume: h.parent.ID(), Chain: must(volume.Credentials(h.guest.Replica()))}
	return remote.Visit(guest.t.Context(), link, h.child.ID(), []remote.Credential{credential})
}

func TestEveryLayerConforms(t *testing.T) {
	for name, layer := range map[string]func(hosted) (api.Files, api.ObjectID){
		"local":     func(h hosted) (api.Files, api.ObjectID) { return h.child.Replica(), api.Root },
		"remote":    func(h hosted) (api.Files, api.ObjectID) { return must(h.visit()), api.Root },
		"measuring": func(h hosted) (api.Files, api.ObjectID) { return new(measure.Meter).Wrap(h.child.Replica()), api.Root },
		"namespace": func(h hosted) (api.Files, api.ObjectID) { return h.child.Namespace(), api.Root },
		"local graft": func(h hosted) (api.Files, api.ObjectID) {
			return h.parent.Namespace(), h.parent.folder("g")
		},
		"measured remote graft": func(h hosted) (api.Files, api.ObjectID) {
			return new(measure.Meter).Wrap(h.guest.Namespace()), h.guest.folder("g")
		},
	} {
		t.Run(name, func(t *testing.T) {
			filestest.Run(t, func(t *testing.T) filestest.Subject {
				h := newHosted(t)
				files, dir := layer(h)
				return filestest.Subject{Files: files, Dir: dir, Behind: func(name string) error {
					return second(h.child.Replica().Outside().Create(api.Place{Parent: api.Root, Name: name}, folderSpec))
				}}
			})
		})
	}
}

func TestTheMeterCountsEachOperation(t *testing.T) {
	var meter measure.Meter
	files, at := meter.Wrap(newMachine(t, "a").found().Replica()), api.Place{Parent: api.Root, Name: "f"}
	fails(t, "before", second(files.Lookup(at)), api.ErrNotFound)
	file, _, err := files.CreateFile(at, api.Spec{})
	check(t, err)
	must(files.Lookup(at))
	_, _ = file.ReadAt(make([]byte, 1), 0) // the end of the file
	check(t, file.Close())
	figures := meter.Figures()
	for op, want := range map[api.Op][2]int64{api.OpLookup: {2, 1}, api.OpCreateFile: {1, 0}, api.OpRead: {1, 0}, api.OpClose: {1, 0}} {
		if got := figures[op]; got.Calls != want[0] || got.Errors != want[1] || got.Time <= 0 {
			t.Errorf("%s: got %+v, want calls and errors %v", op, got, want)
		}
		delete(figures, op)
	}
	if len(figures) > 0 {
		t.Errorf("also counted: %v", figures)
	}
}
