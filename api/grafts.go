package api

import (
	"encoding/hex"
	"fmt"
)

// The kinds of failure that grafts add.
const (
	ErrCrossVolume Error = "lies in another volume"
	ErrLoop        Error = "the volume is grafted inside itself"
	ErrTooManyOpen Error = "too many are open"
)

// GraftShift is the lowest bit of an id's counter that a mount uses for the number of the
// graft that the object is in. No writer counts that far.
const GraftShift = 40

// IsGrafted reports whether a mount's id names an object of another volume.
func (id ObjectID) IsGrafted() bool { return id.Counter>>GraftShift != 0 }

// ParseVolumeID is the inverse of VolumeID.String.
func ParseVolumeID(text string) (VolumeID, error) {
	raw, err := hex.DecodeString(text)
	if err != nil || len(raw) != len(VolumeID{}) {
		return VolumeID{}, fmt.Errorf("%w volume id %.40q", ErrInvalid, text)
	}
	return VolumeID(raw), nil
}

// CheckTarget says why an object of this kind cannot have a target, or lack one.
func (k Kind) CheckTarget(target string) error {
	if k == KindGraft {
		_, err := ParseVolumeID(target)
		return err
	}
	if (k == KindSymlink) != (target != "") {
		return fmt.Errorf("%w link target", ErrInvalid)
	}
	return nil
}
