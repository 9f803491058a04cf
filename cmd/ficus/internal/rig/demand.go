package rig

import (
	"strings"
)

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
