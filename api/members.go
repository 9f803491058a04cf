package api

// Member is what a volume's records say about one member. Only Retired,
// Addresses and the Profile change after it is admitted.
type Member struct {
	ID        MemberID
	Key       NodeKey
	Name      string
	ReadOnly  bool
	Admission []byte // the signed invitation, which package volume reads
	Retired   bool   // for good: no later write undoes it
	Addresses []string
	Profile
}

// Registry is the part of a replica that keeps the volume's members.
type Registry interface {
	Volume() VolumeID
	Self() MemberID
	// Members returns all members, retired ones too, in id order. It is cheap,
	// and the slice is shared.
	Members() []Member
	// PutMember writes, as a replicated update, whatever differs from the record.
	// It leaves the Profile alone.
	PutMember(member Member) error
	// Setting reads a value that never leaves this node; nil if it is not set.
	Setting(key string) ([]byte, error)
	// SetSetting writes one durably, with all earlier changes. Nil removes it.
	SetSetting(key string, value []byte) error
}
