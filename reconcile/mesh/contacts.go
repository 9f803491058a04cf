package mesh

import (
	"encoding/json"
	"maps"
	"slices"
	"time"

	"ficus/api"
	"ficus/volume"
)

const (
	contactsSetting = "mesh/contacts"
	maxLearned      = 4
	// contactSlack is how far a stored time of contact may lag, to save writes.
	contactSlack = 10 * time.Minute
)

// contact is where and when this node last reached a member. It is not replicated.
type contact struct {
	Addresses []string // most recent first; replaced, never modified
	Last      time.Time
}

func (c *contact) learn(address string) {
	c.Addresses = distinct([]string{address}, c.Addresses)
	c.Addresses = c.Addresses[:min(len(c.Addresses), maxLearned)]
}

func distinct(lists ...[]string) []string {
	var all []string
	for _, address := range slices.Concat(lists...) {
		if !slices.Contains(all, address) {
			all = append(all, address)
		}
	}
	return all
}

// addresses lists where the peer may be, likeliest first.
func (p *peer) addresses() []string {
	recorded := p.member.Addresses[:min(len(p.member.Addresses), volume.MaxAddresses)]
	learned := p.contact.Addresses
	return distinct(learned[:min(len(learned), 1)], recorded, learned)
}

func (s *volumeState) loadContacts() {
	data, err := s.replica.Setting(contactsSetting)
	if err == nil && data != nil {
		err = json.Unmarshal(data, &s.saved)
	}
	if err != nil {
		s.log.Warn("cannot read where peers were last seen", "error", err)
	}
	for id, p := range s.peers {
		p.contact = s.saved[id]
	}
}

// saveContacts writes if an address is new, or a time is off by more than slack.
func (s *volumeState) saveContacts(slack time.Duration) {
	contacts := map[api.MemberID]contact{}
	s.mu.Lock()
	for id, p := range s.peers {
		if s.newest(p) != nil {
			p.contact.Last = time.Now()
		}
		if len(p.contact.Addresses) > 0 {
			contacts[id] = p.contact
		}
	}
	s.mu.Unlock()
	if maps.EqualFunc(contacts, s.saved, func(now, then contact) bool {
		return len(distinct(now.Addresses, then.Addresses)) == len(then.Addresses) && now.Last.Sub(then.Last).Abs() <= slack
	}) {
		return
	}
	data, err := json.Marshal(contacts)
	if err == nil {
		err = s.replica.SetSetting(contactsSetting, data)
	}
	if err != nil {
		s.log.Warn("cannot store where peers were last seen", "error", err)
	}
	s.saved = contacts
}

// publishAddresses keeps this member's record current. It writes each set of
// addresses once, or two copies of one node would overwrite each other forever.
func (s *volumeState) publishAddresses() {
	self, recorded := volume.Lookup(s.replica, s.self)
	own := s.mesh.Addresses()
	if !recorded || self.Retired || slices.Equal(own, self.Addresses) || slices.Equal(own, s.published) {
		return
	}
	// If this home was cloned, the addresses being overwritten may be the original's.
	s.mu.Lock()
	for _, address := range slices.Backward(self.Addresses) {
		if clone := s.peers[s.self]; clone != nil && s.published == nil && !slices.Contains(own, address) {
			clone.contact.learn(address)
		}
	}
	s.mu.Unlock()
	self.Addresses = own
	if err := s.replica.PutMember(self); err != nil {
		s.log.Debug("cannot record this node's addresses", "error", err)
		return
	}
	s.published = own
}
