// Package filestest is the conformance suite that every api.Files has to pass.
package filestest

import (
	"errors"
	"reflect"
	"testing"

	"ficus/api"
)

// Subject is a layer under test.
type Subject struct {
	api.Files
	// Dir is an empty folder to work in.
	Dir api.ObjectID
	// Behind makes a folder in Dir by bypassing the layer, as a peer's update would.
	Behind func(name string) error
}

// Run tests a fresh subject for each part of the contract.
func Run(t *testing.T, fresh func(*testing.T) Subject) {
	for name, test := range map[string]func(suite){
		"kinds": suite.kinds, "refusals": suite.refusals, "listing": suite.listing, "links": suite.links, "renames": suite.renames,
		"attributes": suite.attributes, "xattrs": suite.xattrs, "watch": suite.watch,
		"bytes": suite.bytes, "holes": suite.holes, "clone": suite.clone, "handles": suite.handles, "concurrency": suite.concurrency,
	} {
		t.Run(name, func(t *testing.T) { test(suite{t, fresh(t)}) })
	}
}

type suite struct {
	t *testing.T
	Subject
}

func (s suite) ok(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s suite) fails(what string, err, kind error) {
	s.t.Helper()
	if !errors.Is(err, kind) {
		s.t.Errorf("%s: got %v, want %v", what, err, kind)
	}
}

func equal[T any](s suite, what string, got, want T) {
	s.t.Helper()
	if !reflect.DeepEqual(got, want) {
		s.t.Errorf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

func second[T any](_ T, err error) error { return err }

func (s suite) at(name string) api.Place { return api.Place{Parent: s.Dir, Name: name} }

func spec(kind api.Kind) api.Spec {
	return api.Spec{Kind: kind, Mode: 0o750, Owner: api.Mounter, Group: 7}
}

func (s suite) stat(stat api.Stat, err error) api.Stat {
	s.t.Helper()
	s.ok(err)
	return stat
}

func (s suite) make(name string, kind api.Kind) api.Stat {
	s.t.Helper()
	return s.stat(s.Create(s.at(name), spec(kind)))
}

// write makes a file, and leaves it open until the test ends.
func (s suite) write(name string, data []byte) (api.File, api.Stat) {
	s.t.Helper()
	file, stat, err := s.CreateFile(s.at(name), spec(api.KindFile))
	s.ok(err)
	s.t.Cleanup(func() { _ = file.Close() }) // the test may have closed it already
	n, err := file.WriteAt(data, 0)
	s.ok(err)
	equal(s, "bytes written", n, len(data))
	return file, stat
}
