package sim

import "context"

type mark struct{}

func (n *node) historyStep(verb string, _ []string) bool {
	if verb != "forget" {
		return false
	}
	check(n.TrimHistory(0))
	must(n.Sweep(context.Background()))
	return true
}
