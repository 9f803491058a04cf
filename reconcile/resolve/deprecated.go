package resolve

import (
	"ficus/api"
)

// Deprecated: use Workspace.
type Bench = Workspace

// Deprecated: use NewWorkspace.
func NewBench(name string) (*Workspace, error) { return NewWorkspace(name) }

// Deprecated: use ReplaceWith.
func (r *Resolver) Settle(conflict *api.Conflict, text []byte, note string) error {
	return r.ReplaceWith(conflict, text, note)
}
