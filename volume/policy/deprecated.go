package policy

import (
	"time"
)

// Deprecated: use Reassign.
func (p *Plan) Tend(silent Silent, size func(*Entry) int64) map[string]string {
	return p.Reassign(silent, size)
}

// Deprecated: use SilenceLimit.
func (e *Entry) Patience() time.Duration { return e.SilenceLimit() }
