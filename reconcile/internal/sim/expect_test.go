package sim

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"ficus/api"
)

// expectStep handles the lines in which a script states what a node must have.
func (n *node) expectStep(verb string, args []string) bool {
	var got []string
	switch verb {
	case "shows":
		got = n.view.listing()
	case "conflicts":
		for _, e := range n.view.entries {
			if e.conflict != "" {
				got = append(got, fmt.Sprintf("%s:%s:%s", e.path, e.conflict, strings.Join(e.tokens(), ",")))
			}
		}
		slices.Sort(got)
	case "stat":
		e := n.entry(args[0])
		got = []string{e.path, fmt.Sprintf("mode=%o", e.Mode), fmt.Sprint("links=", e.Links), "xattr=" + e.xattr}
	case "base":
		got = []string{args[0], n.mergeBase(n.entry(args[0]))}
	case "tombstones":
		got = []string{fmt.Sprint(n.Status().Tombstones)}
	case "missing":
		for _, version := range n.Status().Missing {
			got = append(got, n.world.tokenOf(version))
		}
		slices.Sort(got)
	case "no-room":
		got = n.Status().NoRoom
	case "history":
		got = slices.DeleteFunc(slices.Sorted(maps.Keys(n.copies())), n.view.holds)
	case "nodes":
		for _, other := range n.world.nodes {
			got = append(got, other.name)
		}
	case "held":
		got = n.Status().InUse
	case "got":
		got = []string{fmt.Sprint("objects=", n.last.objects), fmt.Sprint("blobs=", n.last.blobs), fmt.Sprint("total=", n.last.outcome.Total)}
	case "logged":
		check(n.Events(0, func(event api.Event) bool {
			if event.Kind == api.AutoResolved {
				got = append(got, event.Path)
			}
			return true
		}))
		slices.Sort(got)
		got = slices.Compact(got)
	case "dump":
		n.dump()
		return true
	default:
		return false
	}
	if !slices.Equal(got, args) {
		fail(unexpected, "%s %s %s", n.name, verb, strings.Join(got, " "))
	}
	return true
}

func (n *node) entry(path string) *entry {
	e := n.view.byPath[path]
	if e == nil {
		fail(unexpected, "%s shows %s", n.name, strings.Join(n.view.listing(), " "))
	}
	return e
}

// listing gives folders as PATH/ and files as PATH=TOKEN, with a ? if unreadable.
func (v *view) listing() []string {
	var words []string
	for _, e := range v.entries[1:] {
		switch {
		case e.isDir():
			words = append(words, e.path+"/")
		case e.absent:
			words = append(words, e.path+"="+e.token+"?")
		default:
			words = append(words, e.path+"="+e.token)
		}
	}
	slices.Sort(words)
	return words
}

// mergeBase finds the latest version in history that all sides descend from.
func (n *node) mergeBase(e *entry) string {
	base := "none"
	check(n.Events(0, func(event api.Event) bool {
		for _, old := range event.Gone.Contents {
			if !slices.ContainsFunc(e.siblings, func(s sibling) bool { return !s.Ancestry.Has(old.Stamp) }) {
				base = n.world.tokenOf(old)
			}
		}
		return true
	}))
	return base
}

// dump prints a node's tree and records, for whoever studies a failure.
func (n *node) dump() {
	n.leaveMerge()
	snapshot := must(n.Snapshot())
	defer snapshot.Close()
	n.durable = n.awareness
	fmt.Printf("%s shows %v\n  knows %v\n  collected %v\n", n.name, n.view.listing(), snapshot.Knowledge, snapshot.Collected)
	for _, e := range n.view.entries {
		fmt.Printf("  entry %s %v local=%v\n", e.path, e.ID, e.local)
	}
	check(snapshot.Each(func(o *api.Object) error {
		if o.ID.Writer < api.FirstWriter {
			return nil
		}
		fmt.Printf("  object %v, kind %d, %d attributes\n", o.ID, o.Kind, len(o.Attrs))
		for _, v := range o.Names {
			fmt.Printf("    name %v link=%v at=%v deleted=%v derived=%v stand-in=%v covers=%v spared=%v\n", v.Stamp, v.Link.Counter, v.Place, v.Deleted, v.Derived, v.StandIn, v.Covers, v.Spared)
		}
		for _, v := range o.Contents {
			fmt.Printf("    content %v %s at=%v stand-in=%v\n", v.Stamp, n.world.tokenOf(v), v.Place, v.StandIn)
		}
		return nil
	}))
}
