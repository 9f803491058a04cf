package graft_test

import (
	"crypto/rand"
	"errors"
	"testing"

	"ficus/api"
	"ficus/api/identity"
	"ficus/graft"
	"ficus/physical"
	"ficus/volume"
)

// BenchmarkWithoutGrafts shows what the layer costs a mount that has no graft.
func BenchmarkWithoutGrafts(b *testing.B) {
	for _, layer := range []string{"replica", "namespace"} {
		b.Run(layer, func(b *testing.B) {
			id, founder := volume.Found(must(identity.Generate(rand.Reader)), "a", rand.Reader)
			replica := must(physical.NewMemory(id, founder.ID, physical.Options{}))
			var files api.Files = replica
			if layer == "namespace" {
				files = graft.NewNode(graft.Options{}).Add(replica, graft.Hooks{}).Namespace()
			}
			defer files.Watch(func([]api.Change) {})()
			at, err := api.Place{Parent: api.Root, Name: "f"}, replica.PutMember(founder)
			must(files.Create(at, api.Spec{Kind: api.KindFile}))
			b.ReportAllocs()
			for b.Loop() {
				stat := must(files.Lookup(at))
				file := must(files.Open(stat.ID, stat.Generation, api.ReadOnly))
				err = errors.Join(err, second(files.Stat(stat.ID)), file.Close())
			}
			if err != nil {
				b.Fatal(err)
			}
		})
	}
}
