package rig

import (
	"slices"
	"time"
)

// Peer is one of what `ficus peers --json` prints.
type Peer struct {
	Name, ID    string
	Connected   bool
	ReadOnly    bool `json:"read_only"`
	Addresses   []string
	LastContact time.Time `json:"last_contact"`
	Lag         int
}

// Peers lists the other members of the node's volume.
func (n *Node) Peers() []Peer {
	n.T.Helper()
	return JSON[[]Peer](n, "peers", n.Dir)
}

// Peer describes another member, as this node sees it.
func (n *Node) Peer(other *Node) Peer {
	n.T.Helper()
	peers := n.Peers()
	i := slices.IndexFunc(peers, func(p Peer) bool { return p.Name == other.Name })
	if i < 0 {
		n.T.Fatalf("%s is not among the peers of %s: %+v", other.Name, n.Name, peers)
	}
	return peers[i]
}

// Await waits until a file in the mount holds a text, and says how long that took.
func (n *Node) Await(path, text string) time.Duration {
	n.T.Helper()
	began := time.Now()
	Eventually(n.T, n.Name+" shows the new "+path, func() bool { return n.Has(path, text) })
	return time.Since(began)
}

// AwaitCollection waits until none of some nodes keeps a deleted name.
func AwaitCollection(nodes ...*Node) {
	for _, n := range nodes {
		n.T.Helper()
		Eventually(n.T, n.Name+" has collected", func() bool { return n.Status().Tombstones == 0 })
	}
}

// CopyHome makes a node with a copy of this one's home, which must not be in use.
func (n *Node) CopyHome() *Node {
	n.T.Helper()
	clone := NewNode(n.T, n.Name)
	Exec(n.T, "/", nil, "cp", "-a", "--sparse=always", n.Home, clone.Home).OK(n.T, "copy the home")
	return clone
}

// Clone starts a copy of the node beside it, and gives it a mount of its own.
func (n *Node) Clone(adjust ...func(*Node)) *Node {
	n.T.Helper()
	volume := n.Status().ID
	n.Stop()
	clone := n.CopyHome()
	for _, change := range adjust {
		change(clone)
	}
	n.Start()
	clone.Start()
	clone.Must("mount", "--volume", volume, clone.Dir)
	return clone
}
