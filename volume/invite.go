package volume

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"sync"
	"time"

	"ficus/api"
	"ficus/api/identity"
)

const (
	// DefaultLifetime is how long a token lasts unless the inviter says otherwise.
	DefaultLifetime = 24 * time.Hour

	invitationsSetting = "volume/invitations"
	maxInvitations     = 4096
	// An invitation is kept after it expires, so that its bearer gets a precise error.
	keepExpiredFor = 30 * 24 * time.Hour
)

// invitationsMu makes reading and rewriting the invitations atomic, so that a token cannot be
// redeemed twice at once.
var invitationsMu sync.Mutex

// invitationTable holds the invitations made here, by the hash of their secrets.
type invitationTable map[string]invitation

type invitation struct {
	Expires  api.Time
	ReadOnly bool `json:",omitempty"`
	Used     bool `json:",omitempty"`
}

func (secret Secret) hash() string {
	sum := sha256.Sum256(secret[:])
	return hex.EncodeToString(sum[:])
}

func (l invitationTable) save(reg api.Registry) error {
	data, err := json.Marshal(l)
	if err != nil {
		return err
	}
	return reg.SetSetting(invitationsSetting, data)
}

// InviteOptions describe an invitation. Only Addresses is required.
type InviteOptions struct {
	ReadOnly  bool
	Addresses []string // where the inviter listens
	Lifetime  time.Duration
	Now       time.Time
	Rand      io.Reader
}

// Invite returns a token that admits one node, until it expires by this node's clock.
func Invite(reg api.Registry, id *identity.Identity, opts InviteOptions) (string, error) {
	self, _, err := activeSelf(reg)
	switch {
	case err != nil:
		return "", err
	case self.ReadOnly && !opts.ReadOnly:
		return "", fmt.Errorf("%w, so it may invite only with --read-only", api.ErrReadOnly)
	case opts.Lifetime < 0:
		return "", fmt.Errorf("%w lifetime %s: it must be positive", api.ErrInvalid, opts.Lifetime)
	case len(opts.Addresses) == 0:
		return "", fmt.Errorf("%w invitation: this node has no address to put in it", api.ErrInvalid)
	}
	if err := ValidAddresses(opts.Addresses); err != nil {
		return "", err
	}
	token := Token{Volume: reg.Volume(), Inviter: id.Key(), ReadOnly: opts.ReadOnly, Addresses: opts.Addresses}
	if _, err := io.ReadFull(cmp.Or(opts.Rand, rand.Reader), token.Secret[:]); err != nil {
		return "", fmt.Errorf("make a secret: %w", err)
	}
	now := cmp.Or(opts.Now, time.Now())

	invitationsMu.Lock()
	defer invitationsMu.Unlock()
	invitations := invitationTable{}
	if err := loadSetting(reg, invitationsSetting, &invitations); err != nil {
		return "", err
	}
	full := len(invitations) >= maxInvitations
	maps.DeleteFunc(invitations, func(_ string, old invitation) bool {
		overdue := now.Sub(old.Expires.Std())
		return overdue > keepExpiredFor || full && (old.Used || overdue > 0)
	})
	if len(invitations) >= maxInvitations {
		return "", refusal{api.ErrTooBig, fmt.Sprintf("%d invitations are open already; wait for some to expire", maxInvitations)}
	}
	expires := now.Add(cmp.Or(opts.Lifetime, DefaultLifetime))
	invitations[token.Secret.hash()] = invitation{Expires: api.TimeOf(expires), ReadOnly: opts.ReadOnly}
	if err := invitations.save(reg); err != nil {
		return "", err
	}
	return token.encode(), nil
}
