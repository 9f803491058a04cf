package mixtest

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"ficus/cmd/ficus/internal/rig"
)

// version is some bytes, and how to ask a node for them.
type version struct {
	path, id string
	sum      [sha256.Size]byte
	tail     string
}

// ask is rig.JSON for a command that may fail.
func ask[T any](n *member, args ...string) (value T, ok bool) {
	result := n.Run(append(args, "--json")...)
	if result.Status == 0 {
		rig.Check(n.T, json.Unmarshal([]byte(result.Out), &value))
	}
	return value, result.Status == 0
}

// read gives a version from a node's own store, never from its peers.
func read(n *member, path, id string) (version, bool) {
	result := n.Run("cat", n.Path(path), "--version", id, "--from", n.Name)
	return version{path, id, sha256.Sum256([]byte(result.Out)), result.Out[max(0, len(result.Out)-32):]}, result.Status == 0 && result.Out != ""
}

// stored lists the versions of a path, earlier ones too, that a node can read.
func stored(n *member, path string, onlyShown bool) (versions []version) {
	history, _ := ask[[]rig.Version](n, "history", n.Path(path))
	for _, old := range history {
		if onlyShown && !old.Shown {
			continue
		}
		if v, ok := read(n, path, old.ID); ok {
			versions = append(versions, v)
		}
	}
	return versions
}

// shown is zero if a node does not store what it shows at a path.
func shown(n *member, path string) version {
	if versions := stored(n, path, true); len(versions) > 0 {
		return versions[0]
	}
	return version{}
}

func allPaths() (paths []string) {
	for _, folder := range folders {
		for _, name := range names {
			paths = append(paths, filepath.Join(folder, name))
		}
	}
	return append(paths, "db", "s/db", "s/e.o")
}

// has looks under every name, as the node may not have heard of a rename. Equal bytes under
// another id are as good.
func has(n *member, v version) bool {
	paths := append([]string{v.path}, allPaths()...)
	return n.joined && (slices.ContainsFunc(paths, func(path string) bool { got, ok := read(n, path, v.id); return ok && got.sum == v.sum }) ||
		slices.ContainsFunc(paths, func(path string) bool {
			return slices.ContainsFunc(stored(n, path, false), func(got version) bool { return got.sum == v.sum })
		}) || holdsBack(n, v))
}

// holdsBack finds the bytes of a version that no command shows yet, as it waits for another's.
func holdsBack(n *member, v version) bool {
	status, _ := ask[rig.Status](n, "status")
	packs, err := filepath.Glob(filepath.Join(n.Home, "volumes/*/packs/*"))
	rig.Check(n.T, err)
	return slices.ContainsFunc(status.Volumes, func(volume rig.VolumeStatus) bool { return volume.Missing > 0 }) &&
		slices.ContainsFunc(packs, func(pack string) bool {
			data, _ := os.ReadFile(pack) // it may have been compacted away
			return bytes.Contains(data, []byte(v.tail))
		})
}

func (m *mix) readers(v version, among []*member) (names []string) {
	for _, n := range among {
		if has(n, v) {
			names = append(names, n.Name)
		}
	}
	return names
}

// expectElsewhere demands that another node has a version. One that is on demand counts only if it may.
func (m *mix) expectElsewhere(n *member, v version, claim string, anyNode bool) {
	others := slices.DeleteFunc(slices.Clone(m.members), func(other *member) bool {
		return other == n || other.onDemand && !anyNode && !strings.HasPrefix(v.path, "g/")
	})
	// The cheap look comes first.
	if m.proofs[claim]++; !slices.ContainsFunc(others, func(other *member) bool { got, ok := read(other, v.path, v.id); return ok && got.sum == v.sum }) &&
		!slices.ContainsFunc(others, func(other *member) bool { return has(other, v) }) {
		m.t.Fatalf("%s: %s called version %s of %s safe, and no other node can read it", claim, n.Name, v.id, v.path)
	}
}

type check struct {
	Local    bool
	OnlyHere struct{ Files int } `json:"only_here"`
}

// checkClaims verifies what a node reports about some files.
func (m *mix) checkClaims(n *member, paths ...string) {
	for _, path := range paths {
		v := shown(n, path)
		if v.id == "" {
			continue
		}
		where, _ := ask[struct{ Holders []string }](n, "where", n.Path(path))
		policy, checked := ask[check](n, "policy", "check", n.Path(path))
		status, _ := ask[rig.Status](n, "status", n.Path(path))
		if shown(n, path) != v {
			continue // a peer's version has come meanwhile
		}
		for _, holder := range m.members {
			if holder != n && slices.Contains(where.Holders, holder.Name) && holder.joined && !m.mayHaveLeft(n, holder, path) {
				if m.proofs["where"]++; !has(holder, v) {
					m.t.Fatalf("%s says that %s stores version %s of %s, which it cannot read", n.Name, holder.Name, v.id, path)
				}
			}
		}
		if checked && !policy.Local && policy.OnlyHere.Files == 0 {
			m.expectElsewhere(n, v, "policy check", true)
		}
		if checked && !policy.Local && len(status.Volumes) > 0 && status.Volumes[0].Unsent == 0 {
			m.expectElsewhere(n, v, "unsent", false)
		}
	}
}

// mayHaveLeft reports whether a node names a holder by an answer from before that gave up its replica.
func (m *mix) mayHaveLeft(n, holder *member, path string) bool {
	where, _ := ask[struct {
		LastAnswers []struct{ Name string } `json:"last_answers"`
	}](n, "where", n.Path(path))
	return holder.left && slices.ContainsFunc(where.LastAnswers, func(a struct{ Name string }) bool { return a.Name == holder.Name })
}

// giveUp runs a command that drops bytes. Whatever the node can no longer read must be elsewhere.
func (m *mix) giveUp(n *member, command string) (done bool) {
	var before []version
	for _, path := range allPaths() {
		if !strings.HasSuffix(path, ".o") || strings.HasPrefix(path, "s/") {
			before = append(before, stored(n, path, false)...)
		}
	}
	done = m.try(n, "cd /; ficus %s", command).Status == 0
	n.left = n.left || done && strings.HasPrefix(command, "leave")
	for _, v := range before {
		if _, kept := read(n, v.path, v.id); !kept && !m.wasLocal[v.sum] {
			m.expectElsewhere(n, v, "given up", false)
		}
	}
	return done
}
