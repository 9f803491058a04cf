package safety

import (
	"crypto/sha256"
	"slices"

	"ficus/api"
	"ficus/physical"
	"ficus/vv"
)

// Verdict is what would exist nowhere else after a Loss.
type Verdict struct {
	// Files and Earlier are the files, and the versions in history, that have no proof.
	Files, Earlier Tally
	// Changes counts the files and folders with any update that no full replica has.
	Changes int64
	// Local and LocalEarlier are what a policy keeps from ever leaving this node.
	Local, LocalEarlier Tally
	// Unconfirmed are the files that a full replica has, but not every holder of their policy.
	Unconfirmed Tally

	// LastFull says that no full replica would remain among the members that answered, and
	// LastWriter that none of them may write.
	LastFull, LastWriter bool
	// Strict lists the folders that would be left without a majority of voters that answer.
	Strict []string

	// FullReplicas are the full replicas that answered. Silent says why each other candidate
	// failed to answer.
	FullReplicas []api.MemberID
	Silent       map[api.MemberID]error

	// proven has the bytes that are safe, and droppable the earlier versions that may go.
	proven, droppable map[api.Hash]bool
	// evictable has, for each file that may be evicted, the knowledge of a member that has it.
	evictable map[api.ObjectID]vv.Vector
}

// Shared reports whether anything but local files is at stake. A new field belongs here, and in
// the daemon's proof.Explanation.Losses, by which commands refuse.
func (v *Verdict) Shared() bool {
	return v.Files.Count+v.Earlier.Count+v.Changes+v.Unconfirmed.Count > 0 || v.LastFull || v.LastWriter || len(v.Strict) > 0
}

// Safe is the physical.Safe of an Evict or a Trim. It is false for a file that has changed
// since the assessment.
func (v *Verdict) Safe(object *api.Object) bool {
	if len(object.Names) == 0 {
		return !slices.ContainsFunc(object.Contents, func(c api.Content) bool { return len(physical.Roots(&c)) > 0 && !v.droppable[bytesOf(&c)] })
	}
	knowledge, found := v.evictable[object.ID]
	return found && !object.HasPlaceholders() && object.CoveredBy(knowledge) &&
		!slices.ContainsFunc(object.Siblings(), func(sibling *api.Content) bool { return !v.proven[bytesOf(sibling)] })
}

// bytesOf returns a key that is the same for versions with equal bytes.
func bytesOf(version *api.Content) api.Hash {
	hash := version.Data.Hash
	for _, sidecar := range version.Companions {
		hash = sha256.Sum256(slices.Concat(hash[:], sidecar.Data.Hash[:]))
	}
	return hash
}
