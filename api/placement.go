package api

import (
	"fmt"
	"time"

	"ficus/vv"
)

// Ledger holds the volume-wide settings: its policies and its strict folders. Each entry is a
// separate record, so concurrent changes to different entries all survive.
type Ledger map[string]LedgerEntry

// StrictPrefix is followed by a folder's id, in the key of the entry that makes it strict.
const StrictPrefix = "strict/"

// UnitPrefix is followed by a PolicyID, in the key of a policy that says which folders are units.
// Releases that know no units pass over it.
const UnitPrefix = "unit/"

// LedgerEntry is the winning version of an entry.
type LedgerEntry struct {
	Value string
	Stamp vv.Stamp
}

// PolicyID names a policy by its folder and pattern. It is never zero.
type PolicyID uint64

func (id PolicyID) String() string { return fmt.Sprintf("%016x", uint64(id)) }

// Profile is what a member publishes about itself, so that policies can place copies.
type Profile struct {
	Class, Site string
	OnDemand    bool
	// Quota bounds what policies may put on it, if it is Limited.
	Quota   int64
	Limited bool
	// Refuses lists the policies whose files did not fit its quota or disk.
	Refuses []PolicyID
}

// Step is one name on the way from the root to an object.
type Step struct {
	// Folder is the folder that holds the name. Parts are folders that were created
	// concurrently under the same name, and are shown merged with it.
	Folder ObjectID
	Parts  []ObjectID
	Name   string
	IsDir  bool
	// Strict says that Folder is a strict folder. Repository says that it is a .git folder or
	// a bare git repository.
	Strict, Repository bool
}

// Rule is what the policies say to one replica about one path.
type Rule struct {
	Policy PolicyID // zero if no policy applies
	// Keep says that this replica is one of the policy's holders.
	Keep bool
	// Within is how long the fetch of new content may be put off.
	Within time.Duration
	// Local says that whatever is made there never leaves this node.
	Local bool
	// Unit is the policy that declares the path a unit, if it is a folder and there is one.
	Unit PolicyID
	// NoUnit says that git repositories, databases and the like are no units at or below it.
	NoUnit bool
}

// Placement is a volume's policies, as they apply to one replica. It is immutable.
type Placement interface {
	Rule(path []Step) Rule
	// Held lists the policies of which this replica is a holder, with their folders.
	Held() ([]PolicyID, []ObjectID)
	// Delays reports whether any policy lets the fetch of content be put off.
	Delays() bool
	// Digest changes whenever Keep or Local may have.
	Digest() string
}

// Placer works out a replica's Placement from its records: nil if there is no policy.
type Placer func(self MemberID, members []Member, ledger Ledger) Placement
