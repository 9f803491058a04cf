package rig

import (
	"slices"
	"strings"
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

// JoinOnDemand is Join for a node that takes no content.
func (n *Node) JoinOnDemand(inviter *Node) {
	n.T.Helper()
	n.Must("join", "--on-demand", inviter.Must("invite", inviter.Dir), n.Dir)
}

// Holders gives the nodes that store a path, with spaces between them.
func (n *Node) Holders(path string) string {
	n.T.Helper()
	return strings.Join(JSON[struct{ Holders []string }](n, "where", n.Path(path)).Holders, " ")
}

// ExpectHolders fails the test unless Holders gives want.
func (n *Node) ExpectHolders(path, want string) {
	n.T.Helper()
	Equal(n.T, n.Name+": the holders of "+path, n.Holders(path), want)
}

// Strict is one of what `ficus strict status --json` prints.
type Strict struct {
	Voters, View []string
	InView       bool `json:"in_view"`
	Primaries    []struct {
		Node, Path string
		Deep       bool
	}
	Messages int `json:"messages_sent"`
	LogIndex int `json:"log_index"`
}

// Strict describes the node's one strict folder.
func (n *Node) Strict() Strict {
	n.T.Helper()
	return JSON[[]Strict](n, "strict", "status")[0]
}

// AwaitView waits until the node has a lease in its one strict folder.
func (n *Node) AwaitView() {
	n.T.Helper()
	Eventually(n.T, n.Name+" is in the view", func() bool {
		all := JSON[[]Strict](n, "strict", "status")
		return len(all) > 0 && all[0].InView
	})
}
