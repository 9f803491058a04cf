package volume

import (
	"fmt"
	"io"
	"slices"
	"time"

	"ficus/api"
	"ficus/api/identity"
)

// The ways in which a well-formed token fails. Each is an api.ErrDenied.
var (
	ErrUnknownToken error = refusal{api.ErrDenied, "the token is unknown to the inviter; ask for a new one"}
	ErrUsedToken    error = refusal{api.ErrDenied, "the token was already used; ask for a new one"}
	ErrExpiredToken error = refusal{api.ErrDenied, "the token has expired; ask for a new one"}
)

// Applicant is a node that presents a token.
type Applicant struct {
	Secret    Secret
	Key       api.NodeKey // as the handshake proved it
	Name      string
	Addresses []string
}

// Redeem uses up an invitation, records the applicant as a member, retires its
// earlier incarnations, and returns its credentials.
func Redeem(reg api.Registry, id *identity.Identity, applicant Applicant, now time.Time, rand io.Reader) (Chain, error) {
	invitationsMu.Lock()
	defer invitationsMu.Unlock()
	invitations := invitationTable{}
	if err := loadSetting(reg, invitationsSetting, &invitations); err != nil {
		return nil, err
	}
	invited, found := invitations[applicant.Secret.hash()]
	switch {
	case !found:
		return nil, ErrUnknownToken
	case invited.Used:
		return nil, ErrUsedToken
	case now.After(invited.Expires.Std()):
		return nil, ErrExpiredToken
	}
	self, chain, err := activeSelf(reg)
	if err != nil {
		return nil, fmt.Errorf("the inviter cannot admit anyone: %w", err)
	}
	replaced := slices.DeleteFunc(slices.Clone(reg.Members()), func(m api.Member) bool { return m.Retired || m.Key != applicant.Key })
	switch {
	case applicant.Key == self.Key:
		return nil, refusal{api.ErrInvalid, "the joining node is a copy of the inviter, and so a member already"}
	case self.ReadOnly && len(replaced) > 0:
		return nil, refusal{api.ErrDenied, "joining again retires the node's earlier membership, which a read-only inviter may not do; ask a member that may write"}
	case len(reg.Members()) >= api.MaxMembers:
		return nil, refusal{api.ErrTooBig, fmt.Sprintf("the volume has had %d members, which is the limit", api.MaxMembers)}
	case len(chain) >= maxChain:
		return nil, refusal{api.ErrTooBig, fmt.Sprintf("the inviter is %d invitations from the founder, which is the limit; ask an earlier member", maxChain)}
	}
	if err := ValidName(applicant.Name); err != nil {
		return nil, err
	}
	if err := ValidAddresses(applicant.Addresses); err != nil {
		return nil, err
	}

	// The token is marked as used first: a crash may waste it, but it is never accepted twice.
	invited.Used = true
	invitations[applicant.Secret.hash()] = invited
	if err := invitations.save(reg); err != nil {
		return nil, err
	}
	member := api.Member{ID: newMemberID(rand), Key: applicant.Key, Name: applicant.Name, ReadOnly: invited.ReadOnly, Addresses: applicant.Addresses}
	member.Admission = certify(id, reg.Volume(), self.ID, member)
	if err := reg.PutMember(member); err != nil {
		return nil, err
	}
	for _, old := range replaced {
		if err := Retire(reg, old.ID); err != nil {
			return nil, err
		}
	}
	return append(chain, member.Admission), flush(reg)
}
