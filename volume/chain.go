package volume

import (
	"fmt"
	"slices"

	"ficus/api"
)

// maxChain bounds a line of invitations from the founder.
const maxChain = 512

// Chain is a member's credentials: the admissions that lead from the founder,
// who comes first, to that member.
type Chain [][]byte

func (chain Chain) parse() ([]certificate, error) {
	if len(chain) == 0 || len(chain) > maxChain {
		return nil, fmt.Errorf("%w chain of admissions: it has %d links, not 1 to %d", api.ErrInvalid, len(chain), maxChain)
	}
	certificates := make([]certificate, len(chain))
	for i, data := range chain {
		var err error
		if certificates[i], err = parseCertificate(data); err != nil {
			return nil, err
		}
	}
	return certificates, nil
}

// Admit says which member the holder of key is. A member that has a record here is judged by
// the record, and any other by its chain. The error is api.ErrRetired only for a caller who
// has proved to be that retired member.
func Admit(reg api.Registry, key api.NodeKey, chain Chain) (api.Member, error) {
	return Verify(reg.Volume(), key, chain, func(id api.MemberID) (api.Member, bool) { return Lookup(reg, id) })
}

// Check says whether the holder of key may act as member.
func Check(member api.Member, key api.NodeKey) error {
	switch {
	case member.Key != key:
		return fmt.Errorf("%w: the key is not the member's", api.ErrDenied)
	case member.Retired:
		return fmt.Errorf("%q is %w", member.Name, api.ErrRetired)
	}
	return nil
}

// verifyChain verifies the links after the last recorded member, or all of them.
func verifyChain(volume api.VolumeID, chain []certificate, recorded func(api.MemberID) (api.Member, bool)) (api.Member, error) {
	for i, link := range slices.Backward(chain) {
		if anchor, found := recorded(link.member.ID); found {
			return verifyLinks(volume, anchor, chain[i+1:])
		}
	}
	root := chain[0]
	if root.issuer != 0 || volumeOf(root.member) != volume || !root.signedBy(root.member.Key, volume) {
		return api.Member{}, fmt.Errorf("%w: the chain does not start at the volume's founder", api.ErrDenied)
	}
	return verifyLinks(volume, root.member, chain[1:])
}

func verifyLinks(volume api.VolumeID, issuer api.Member, chain []certificate) (api.Member, error) {
	for _, link := range chain {
		switch {
		case link.issuer != issuer.ID || !link.signedBy(issuer.Key, volume):
			return api.Member{}, fmt.Errorf("%w: an admission is not signed by the member before it", api.ErrDenied)
		case issuer.Retired:
			return api.Member{}, fmt.Errorf("%w: admitted by a retired member", api.ErrDenied)
		case issuer.ReadOnly && !link.member.ReadOnly:
			return api.Member{}, fmt.Errorf("%w: a read-only member admitted a writer", api.ErrDenied)
		}
		issuer = link.member
	}
	return issuer, nil
}

// Credentials returns the chain that this replica shows to others.
func Credentials(reg api.Registry) (Chain, error) {
	if admission, found, err := loadAdmission(reg); err != nil || found {
		return admission.chain, err
	}
	if _, recorded := Lookup(reg, reg.Self()); !recorded {
		if own, err := reg.Setting(founderSetting); err != nil || own != nil {
			return Chain{own}, err
		}
	}
	var chain Chain
	for id := reg.Self(); id != 0; {
		member, found := Lookup(reg, id)
		if !found || len(chain) == maxChain {
			return nil, fmt.Errorf("this node's admission cannot be traced past member %s: %w", id, api.ErrDamaged)
		}
		link, err := parseCertificate(member.Admission)
		if err != nil {
			return nil, err
		}
		chain, id = append(chain, member.Admission), link.issuer
	}
	slices.Reverse(chain)
	return chain, nil
}

// activeSelf describes this member, even before its own record has arrived.
func activeSelf(reg api.Registry) (api.Member, Chain, error) {
	if self, _ := Lookup(reg, reg.Self()); self.Retired {
		return api.Member{}, nil, fmt.Errorf("this node is %w", api.ErrRetired)
	}
	chain, err := Credentials(reg)
	if err != nil {
		return api.Member{}, nil, err
	}
	own, err := parseCertificate(chain[len(chain)-1])
	return own.member, chain, err
}
