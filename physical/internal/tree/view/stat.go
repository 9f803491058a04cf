package view

import (
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree/rowstore"
)

// Xattrs returns an object's extended attributes. A union has those of all parts.
func (tx *Tx) Xattrs(row *rowstore.Row) map[string][]byte {
	xattrs := map[string][]byte{}
	for _, part := range slices.Backward(tx.Parts(row)) {
		xattrsOf(part.Object(), xattrs)
	}
	return xattrs
}

func xattrsOf(object *api.Object, into map[string][]byte) {
	for i := range object.Attrs {
		attr := &object.Attrs[i]
		if name, found := strings.CutPrefix(string(attr.Key), string(api.XattrPrefix)); found && !attr.Deleted {
			into[name] = []byte(attr.Bytes) // versions are in stamp order, so the winner comes last
		}
	}
}

const (
	// NotePrefix starts the keys of the attributes that Notes returns.
	NotePrefix api.AttrKey = "n:"
	// MaxNotes leaves room for concurrent versions within api.MaxVersions.
	MaxNotes = api.MaxVersions / 4
)

// Notes returns the volume's notes: attributes of the root that the mount does not show.
func (tx *Tx) Notes() map[string]string {
	notes := map[string]string{}
	for _, attr := range tx.Row(api.Root).Object().Attrs {
		if key, found := strings.CutPrefix(string(attr.Key), string(NotePrefix)); found && !attr.Deleted {
			notes[key] = attr.Bytes // versions are in stamp order, so the winner comes last
		}
	}
	return notes
}

// The modes of objects whose own mode is not known.
const (
	defaultDirMode  api.Mode = 0o755
	defaultFileMode api.Mode = 0o600
)

// Stat describes a row as it is shown. One that is not shown has no links.
func (tx *Tx) Stat(row *rowstore.Row) api.Stat {
	parts := tx.Parts(row)
	object := parts[0].Object()
	stat := baseStat(object)
	stat.ID, stat.Generation, stat.Kind, stat.Mtime = row.ID(), row.Generation, row.Kind(), object.Mtime(row.Content())
	for _, part := range parts {
		stat.Ctime = max(stat.Ctime, part.Ctime)
	}
	if row.IsDir() {
		tx.statFolder(&stat, row, parts)
	} else {
		statFile(&stat, row)
	}
	return stat
}

// baseStat returns an object's mode, owners and access time.
func baseStat(object *api.Object) api.Stat {
	number := func(key api.AttrKey, fallback int64) int64 {
		if attr := object.Attr(key); attr != nil {
			return attr.Number
		}
		return fallback
	}
	mode := defaultFileMode
	if object.Kind == api.KindDir {
		mode = defaultDirMode
	}
	return api.Stat{
		Mode: api.Mode(number(api.AttrMode, int64(mode))) & 0o7777, Atime: api.Time(number(api.AttrAtime, int64(object.Born))),
		Owner: api.Principal(number(api.AttrOwner, int64(api.Mounter))), Group: api.Principal(number(api.AttrGroup, int64(api.Mounter))),
	}
}

func (tx *Tx) statFolder(stat *api.Stat, row *rowstore.Row, parts []*rowstore.Row) {
	for _, part := range parts {
		stat.Mtime = max(stat.Mtime, part.Object().Mtime(nil))
		if part.LocalMtime != 0 {
			stat.Mtime = max(stat.Mtime, part.LocalMtime)
		}
	}
	stat.Parent = api.Root
	if len(row.Dentries) > 0 {
		stat.Parent = row.Dentries[0].Host
	}
	if row.Visible() {
		stat.Links = uint32(2 + tx.Row(row.HostID()).Subdirs)
	}
}

func statFile(stat *api.Stat, row *rowstore.Row) {
	stat.Links = uint32(len(row.Dentries))
	if len(row.Dentries) > 1 {
		buckets := map[api.Place]bool{}
		for _, dentry := range row.Dentries {
			buckets[dentry.BucketKey()] = true
		}
		stat.Links = uint32(len(buckets))
	}
	if side := row.Content(); side != nil {
		stat.Size, stat.Stored = side.Data.Size+int64(len(side.Target)), row.StoredBytes
		stat.Target, stat.Device = side.Target, side.Device
	}
	if row.Draft != nil {
		stat.Size, stat.Mtime = row.Draft.Data.Size, row.Draft.Mtime
	} else if row.Equivalent != nil {
		stat.Size, stat.Mtime = row.Equivalent.Data.Size, row.Equivalent.Mtime
	}
}
