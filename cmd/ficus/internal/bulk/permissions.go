package bulk

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"ficus/api"
)

// This file decides which permissions an import keeps. It never grants one that the source did not.

const (
	accessACL  = "system.posix_acl_access"
	defaultACL = "system.posix_acl_default"
)

// The tags of an access list's entries.
const (
	namedUser   = 0x02
	owningGroup = 0x04
	namedGroup  = 0x08
)

// source is something that is being imported.
type source struct {
	path string
	file *os.File // nil unless it is a regular file or a folder
	info unix.Stat_t
	// busy says that a program has it open for writing, or has changed it.
	busy bool
	// denied are the permissions to remove from it.
	denied api.Mode

	spec   api.Spec
	xattrs map[string][]byte
	// lost describes the permissions that a volume cannot store. labels are system attributes, reported once.
	lost, labels []string
}

func kindOf(info *unix.Stat_t) api.Kind {
	for kind, bits := range typeBits {
		if uint32(info.Mode)&unix.S_IFMT == bits { //nolint:unconvert // it is narrower on some systems
			return kind
		}
	}
	return 0
}

// describe works out a source's spec and attributes. It keeps other owners only for root, as cp does.
func (in *importer) describe(s *source) (err error) {
	info := &s.info
	s.spec = api.Spec{Kind: kindOf(info), Mode: api.Mode(info.Mode & 0o7777), Owner: api.Mounter, Group: api.Mounter}
	if s.spec.Kind == api.KindCharDevice || s.spec.Kind == api.KindBlockDevice {
		s.spec.Device = uint32(info.Rdev)
	}
	if int(info.Gid) != os.Getegid() {
		s.spec.Group = api.Principal(info.Gid)
	}
	if foreign := int(info.Uid) != os.Geteuid(); foreign && os.Geteuid() == 0 {
		s.spec.Owner = api.Principal(info.Uid)
	} else if foreign {
		s.spec.Mode &^= unix.S_ISUID | unix.S_ISGID
		s.lost = append(s.lost, fmt.Sprintf("is yours now, and no longer user %d's", info.Uid))
	}
	if s.spec.Kind == api.KindSymlink {
		return nil
	}
	s.spec.Mode &^= s.denied
	if s.xattrs, err = readXattrs(s, in.buffer); err != nil {
		return err
	}
	for name, value := range s.xattrs {
		switch {
		case name == accessACL:
			s.spec.Mode = modeWithoutACL(s.spec.Mode, value)
			s.lost = append(s.lost, fmt.Sprintf("is without its access list (ACL), and has the mode %03o so that nobody gains a right", s.spec.Mode))
		case name == defaultACL:
			s.lost = append(s.lost, "is without its default access list (ACL)")
		case strings.HasPrefix(name, "system.") || name == "security.selinux":
			s.labels = append(s.labels, name)
		default:
			continue
		}
		delete(s.xattrs, name)
	}
	if s.file != nil && isImmutable(s.file) {
		s.spec.Mode &^= 0o222
		s.lost = append(s.lost, "is no longer immutable or append-only, but read-only")
	}
	slices.Sort(s.lost)
	return nil
}

// report warns of the permissions that were not kept.
func (in *importer) report(s *source) {
	for _, text := range s.lost {
		in.warn(s.path, text)
	}
	for _, name := range s.labels {
		if !in.warned[name] {
			in.warned[name] = true
			in.warn(s.path, fmt.Sprintf("is without its attribute %q, which is about this machine; so is any other file that has it", name))
		}
	}
}

// applyPermissions gives an existing folder the permissions and attributes of a source.
func (s *source) applyPermissions(files api.Files, dir api.ObjectID) error {
	_, err := files.SetAttr(dir, api.AttrChange{Mode: &s.spec.Mode, Owner: &s.spec.Owner, Group: &s.spec.Group})
	for name, value := range s.xattrs {
		err = errors.Join(err, files.SetXattr(dir, name, value, api.XattrAny))
	}
	return err
}

// modeWithoutACL returns a mode that grants nobody more than an access list did. With a list,
// the mode's group bits are only its mask, and the users that it names become group or others.
func modeWithoutACL(mode api.Mode, list []byte) api.Mode {
	mask, other := mode>>3&7, mode&7
	group := mask
	for entries := list[min(4, len(list)):]; len(entries) >= 8; entries = entries[8:] {
		rights := api.Mode(binary.LittleEndian.Uint16(entries[2:])) & mask
		switch binary.LittleEndian.Uint16(entries) {
		case namedUser:
			group, other = group&rights, other&rights
		case owningGroup:
			group &= rights
		case namedGroup:
			other &= rights
		}
	}
	return mode&^0o77 | group<<3 | other
}

// deniedBy returns the permission bits of the users who can enter a folder but not its source.
func deniedBy(source *api.Spec, folder *api.Stat) (denied api.Mode) {
	const groupEnters, othersEnter = 0o010, 0o001
	if source.Mode&groupEnters == 0 && folder.Mode&groupEnters != 0 {
		denied |= 0o070
	}
	if source.Mode&othersEnter == 0 && (folder.Mode&othersEnter != 0 || folder.Mode&groupEnters != 0 && folder.Group != source.Group) {
		denied |= 0o007
	}
	return denied
}
