package api

import (
	"errors"
	"fmt"
	"strings"

	"ficus/vv"
)

// The suffixes of the files that SQLite keeps beside a database.
const (
	JournalSuffix = "-journal"
	WALSuffix     = "-wal"
	ShmSuffix     = "-shm"
)

// maxSidecars is how many of them are replicated: the journal and the WAL.
const maxSidecars = 2

// CheckName says why name cannot be an entry of a folder, if so.
func CheckName(name string) error {
	switch {
	case len(name) > MaxName:
		return fmt.Errorf("%w: %d bytes, and the limit is %d", ErrNameTooLong, len(name), MaxName)
	case name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00"):
		return fmt.Errorf("%w name %q", ErrInvalid, name)
	}
	return nil
}

// Validate checks an object that came from a peer against the limits and
// against what the rest of Ficus takes for granted.
func (o *Object) Validate() error {
	if err := o.validate(); err != nil {
		return fmt.Errorf("%w record for object %s: %w", ErrInvalid, o.ID, err)
	}
	return nil
}

func (o *Object) validate() error {
	_, member := o.ID.Member()
	switch {
	case o.Kind == 0 || member != (o.Kind == KindMember) || (o.ID == LedgerObject) != (o.Kind == KindLedger) || o.ID.Counter == 0:
		return errors.New("its id does not fit its kind")
	case o.ID.Writer < FirstWriter && (len(o.Names) > 0 || !member && o.Kind != KindLedger && (o.Kind != KindDir || o.ID != Root && o.ID != LostAndFound)):
		return errors.New("it misuses a fixed id")
	case len(o.Names)+len(o.Contents)+len(o.Attrs) > MaxVersions:
		return fmt.Errorf("it has more than %d versions", MaxVersions)
	case (o.Kind == KindDir || o.ID.Writer < FirstWriter) && len(o.Contents) > 0:
		return errors.New("it has content but is no file")
	case !ascending(o.Names) || !ascending(o.Contents) || !ascending(o.Attrs):
		return errors.New("its versions are repeated or out of order")
	}
	for origin := range o.Origins {
		if origin.Stamp.Writer < FirstWriter || origin.Stamp.Counter == 0 {
			return errors.New("a version has no stamp")
		}
	}
	for i := range o.Names {
		if err := o.Names[i].validate(o.Kind); err != nil {
			return err
		}
	}
	for i := range o.Contents {
		if err := o.Contents[i].validate(o.Kind); err != nil {
			return err
		}
	}
	for i := range o.Attrs {
		if a := &o.Attrs[i]; len(a.Key) > len(XattrPrefix)+MaxName || strings.Contains(string(a.Key), "\x00") || len(a.Bytes) > MaxXattrValue {
			return errors.New("an attribute is past the limits")
		}
	}
	return nil
}

func (p Place) validate(optional bool) error {
	if p.IsZero() {
		if optional {
			return nil
		}
		return errors.New("a name has no folder")
	}
	return CheckName(p.Name)
}

func (n *Name) validate(kind Kind) error {
	switch {
	case kind == KindDir && n.Link != LinkID{}:
		return errors.New("a folder has a second name")
	case max(len(n.Covers), len(n.Saw), len(n.Left), len(n.Spared)) > MaxVersions || len(n.Replaces) > vv.MaxAncestry:
		return errors.New("a name refers to too many versions")
	}
	return errors.Join(n.Place.validate(false), n.From.validate(true))
}

func (c *Content) validate(kind Kind) error {
	switch {
	case len(c.Ancestry) > vv.MaxAncestry:
		return errors.New("a content has too many ancestors")
	case kind.CheckTarget(c.Target) != nil || len(c.Target) > MaxTarget || strings.Contains(c.Target, "\x00"):
		return errors.New("a link target is missing or past the limits")
	case kind != KindFile && (c.Data != Ref{} || c.Database), len(c.Companions) > maxSidecars, len(c.Companions) > 0 && !c.Database:
		return errors.New("a content does not fit its kind")
	}
	for _, sidecar := range c.Companions {
		if sidecar.Suffix != JournalSuffix && sidecar.Suffix != WALSuffix {
			return fmt.Errorf("a database has the sidecar %q", sidecar.Suffix)
		}
	}
	for _, ref := range c.Refs() {
		if ref.Size < 0 || ref.Size > MaxFileSize || !ref.IsHole() && (ref.Size == 0 || ref.Level == 0 && ref.Size > MaxBlob) {
			return fmt.Errorf("a content claims %d bytes", ref.Size)
		}
	}
	return c.Place.validate(true)
}
