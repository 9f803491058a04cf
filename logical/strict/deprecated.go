package strict

import (
	"ficus/api"
)

// Deprecated: use Config.
type Charter = Config

// Deprecated: use ConfigOf.
func (l *Layer) Charter(id api.ObjectID) (Config, bool, error) { return l.ConfigOf(id) }
