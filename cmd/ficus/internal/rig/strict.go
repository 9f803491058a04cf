package rig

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
