package daemon

import (
	"errors"
	"fmt"

	"ficus/api"
	"ficus/volume"
)

// member is one volume's member.
type member struct {
	*Volume
	api.Member
}

// findMember looks for a node in each of the volumes that a command means.
func findMember(scope []location, node string) ([]member, error) {
	var found []member
	err := fmt.Errorf("no volume has a node %q", node)
	for _, at := range scope {
		m, findErr := volume.Find(at.replica, node)
		switch {
		case findErr == nil:
			found = append(found, member{at.Volume, m})
		case !errors.Is(findErr, api.ErrNotFound):
			return nil, findErr
		case len(scope) == 1:
			err = findErr
		}
	}
	if len(found) == 0 {
		return nil, fmt.Errorf("%w; `ficus peers` lists the members", err)
	}
	return found, nil
}
