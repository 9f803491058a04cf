// Package volume manages a volume's members: founding, invitations, the chains of signatures
// that admit a node, and retirement. It does no networking.
package volume

import (
	"cmp"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"ficus/api"
)

const (
	maxName    = 64
	maxAddress = 255
	// MaxAddresses bounds the addresses in a token or a member's record.
	MaxAddresses = 16
)

// ValidName checks a node's name: 1 to 64 bytes of printable UTF-8, without '/'.
func ValidName(name string) error {
	switch {
	case name == "" || len(name) > maxName:
		return fmt.Errorf("%w node name: it must have 1 to %d bytes, not %d", api.ErrInvalid, maxName, len(name))
	case !printable(name) || strings.Contains(name, "/"):
		return fmt.Errorf("%w node name %q: it must be printable UTF-8 without '/'", api.ErrInvalid, name)
	}
	return nil
}

func printable(text string) bool {
	return utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) })
}

// ValidAddresses says why a list cannot be where a node is dialled.
func ValidAddresses(addresses []string) error {
	if len(addresses) > MaxAddresses {
		return fmt.Errorf("%w addresses: there are %d, and at most %d are allowed", api.ErrInvalid, len(addresses), MaxAddresses)
	}
	for _, address := range addresses {
		host, port, splitErr := net.SplitHostPort(address)
		number, portErr := strconv.ParseUint(port, 10, 16)
		if splitErr != nil || portErr != nil || host == "" || number == 0 || len(address) > maxAddress || !printable(address) {
			return fmt.Errorf("%w address %.80q: it must be HOST:PORT", api.ErrInvalid, address)
		}
	}
	return nil
}

// Lookup returns a member's record, retired or not.
func Lookup(reg api.Registry, id api.MemberID) (api.Member, bool) {
	members := reg.Members()
	i, found := slices.BinarySearchFunc(members, id, func(m api.Member, id api.MemberID) int { return cmp.Compare(m.ID, id) })
	if !found {
		return api.Member{}, false
	}
	return members[i], true
}

// Find returns the member that a user means. A retired one is found by name
// only if no active one has that name.
func Find(reg api.Registry, nameOrID string) (api.Member, error) {
	var active, retired []api.Member
	for _, member := range reg.Members() {
		switch {
		case member.ID.String() == nameOrID:
			return member, nil
		case member.Name != nameOrID:
		case member.Retired:
			retired = append(retired, member)
		default:
			active = append(active, member)
		}
	}
	matches := active
	if len(matches) == 0 {
		matches = retired
	}
	switch len(matches) {
	case 0:
		return api.Member{}, noMember(nameOrID)
	case 1:
		return matches[0], nil
	}
	ids := make([]string, len(matches))
	for i, member := range matches {
		ids[i] = member.ID.String()
	}
	return api.Member{}, refusal{api.ErrInvalid,
		fmt.Sprintf("%d members are called %q; give one of the ids %s", len(ids), nameOrID, strings.Join(ids, ", "))}
}

// Retire drops a member for good, durably. Repeating it is harmless.
func Retire(reg api.Registry, id api.MemberID) error {
	member, found := Lookup(reg, id)
	if !found {
		return noMember(id.String())
	}
	if member.Retired {
		return nil
	}
	if id != reg.Self() {
		self, _, err := activeSelf(reg)
		if err != nil {
			return err
		}
		if self.ReadOnly {
			return fmt.Errorf("%w, so it may retire no other member", api.ErrReadOnly)
		}
	}
	member.Retired = true
	if err := reg.PutMember(member); err != nil {
		return err
	}
	return flush(reg)
}

// flush makes earlier changes durable, as writing any setting does.
func flush(reg api.Registry) error { return reg.SetSetting("volume/flush", nil) }

// refusal is an error of some kind, with a message of its own because the kind's would mislead.
type refusal struct {
	kind api.Error
	text string
}

func (r refusal) Error() string { return r.text }
func (r refusal) Unwrap() error { return r.kind }

func noMember(name string) error {
	return refusal{api.ErrNotFound, fmt.Sprintf("the volume has no member %q", name)}
}
