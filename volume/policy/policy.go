// Package policy decides where a volume's copies go. Policies and their holders are entries in
// the volume's ledger. Every decision is a function of those and of the members' records, so
// nodes with the same records agree. docs/policies.md gives the rules.
package policy

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/api/pb"
)

// The defaults and limits.
const (
	DefaultClass     = "workstation"
	DefaultLostAfter = 7 * 24 * time.Hour
	MaxPolicies      = 1000
	maxCopies        = 64
	maxWord          = 64
)

// The ledger's keys end in a policy's id.
const (
	policyKey  = "policy/"
	holdersKey = "holders/"
)

// Policy says what becomes of the files that match, at or below a folder.
type Policy struct {
	Folder api.ObjectID
	Path   string // of the folder, when the policy was set
	// Name is the pattern. If there is a List, it names the file that this came from.
	Name string
	List []string

	Copies            []Copies
	On                []string // names of nodes
	Within, LostAfter time.Duration
	Local             bool
	// Unit declares the folders that match to be units. NoUnit says that git repositories and
	// databases there are none. Such a policy says nothing else.
	Unit, NoUnit bool
}

// Copies asks for copies on nodes of one class.
type Copies struct {
	Class string
	Count int
}

// ID is the same for a policy and whatever replaces it.
func (p *Policy) ID() api.PolicyID {
	name := fmt.Appendf(nil, "%s %t %s", p.Folder, len(p.List) > 0, p.Name)
	if p.IsAboutUnits() {
		name = append([]byte(api.UnitPrefix), name...) // a pattern can have one policy of each sort
	}
	sum := sha256.Sum256(name)
	return max(1, api.PolicyID(binary.BigEndian.Uint64(sum[:])))
}

// IsAboutUnits reports whether the policy says which folders are units, and so places no copies.
func (p *Policy) IsAboutUnits() bool { return p.Unit || p.NoUnit }

func (p *Policy) key() string {
	if p.IsAboutUnits() {
		return api.UnitPrefix + p.ID().String()
	}
	return policyKey + p.ID().String()
}

// CheckWord says why a word cannot be a class or a site.
func CheckWord(what, word string) error {
	odd := func(r rune) bool { return !unicode.IsGraphic(r) || unicode.IsSpace(r) || r == '=' || r == ',' }
	if word == "" || len(word) > maxWord || !utf8.ValidString(word) || strings.ContainsFunc(word, odd) {
		return fmt.Errorf("%w %s %.80q; give one word of at most %d bytes", api.ErrInvalid, what, word, maxWord)
	}
	return nil
}

// Check says what is wrong with a policy, if anything.
func (p *Policy) Check() error {
	_, err := p.patterns()
	total := len(p.On)
	for i, c := range p.Copies {
		if total += c.Count; c.Count < 1 || c.Count > maxCopies {
			return fmt.Errorf("%w number of copies for %q; give 1 to %d", api.ErrInvalid, c.Class, maxCopies)
		}
		if slices.ContainsFunc(p.Copies[:i], func(other Copies) bool { return other.Class == c.Class }) {
			return fmt.Errorf("%w policy: it names the class %q twice", api.ErrInvalid, c.Class)
		}
		err = errors.Join(err, CheckWord("class", c.Class))
	}
	switch {
	case err != nil:
		return err
	case total > maxCopies:
		return fmt.Errorf("%w: a policy asks for at most %d copies", api.ErrTooBig, maxCopies)
	case slices.ContainsFunc(p.On, func(name string) bool { return name == "" || len(name) > maxWord || !utf8.ValidString(name) }):
		return fmt.Errorf("%w name of a node; `ficus peers` lists them", api.ErrInvalid)
	case p.IsAboutUnits() && (p.Unit == p.NoUnit || p.Local || total > 0 || p.Within != 0 || p.LostAfter != 0):
		return fmt.Errorf("%w policy: --unit and --no-unit go with no other flag; the same pattern can have a second policy", api.ErrInvalid)
	case p.Local && (total > 0 || p.Within != 0 || p.LostAfter != 0):
		return fmt.Errorf("%w policy: local files have no copies, so --local goes with no other flag", api.ErrInvalid)
	case p.Within < 0 || p.LostAfter < 0 || p.LostAfter > 0 && p.LostAfter < time.Second:
		return fmt.Errorf("%w duration: none can be negative, and a node is lost after a second at the earliest", api.ErrInvalid)
	case len(p.encode()) > api.MaxXattrValue:
		return fmt.Errorf("%w: the patterns of one policy have at most 64 KiB between them", api.ErrTooBig)
	}
	return nil
}

func (p *Policy) patterns() (patterns []Pattern, err error) {
	texts := p.List
	if len(texts) == 0 {
		texts = []string{p.Name}
	}
	for _, text := range texts {
		pattern, err := ParsePattern(text)
		if err != nil {
			return nil, err
		}
		patterns = append(patterns, pattern)
	}
	if len(p.List) == 0 && patterns[0].Negated {
		return nil, fmt.Errorf("%w pattern %q; to make an exception, give it a policy of its own, without the \"!\"", api.ErrInvalid, p.Name)
	}
	return patterns, nil
}

// Set returns the change to the ledger that puts the policy in force.
func (p *Policy) Set() map[string]string {
	return map[string]string{p.key(): p.encode()}
}

// Remove returns the change to the ledger that ends a policy.
func Remove(id api.PolicyID) map[string]string {
	return map[string]string{policyKey + id.String(): "", holdersKey + id.String(): "", api.UnitPrefix + id.String(): ""}
}

// marshal gives nothing for text that is not UTF-8, which Check refuses.
func marshal(message proto.Message) string {
	data, _ := proto.MarshalOptions{Deterministic: true}.Marshal(message)
	return string(data)
}

// Encode converts p to its message.
func (p *Policy) Encode() *pb.Policy {
	m := &pb.Policy{
		Folder: api.EncodeStamp(p.Folder), Path: []byte(p.Path), Name: []byte(p.Name), On: p.On,
		Within: int64(p.Within), LostAfter: int64(p.LostAfter), Local: p.Local, Unit: p.Unit, NoUnit: p.NoUnit,
	}
	for _, pattern := range p.List {
		m.Patterns = append(m.Patterns, []byte(pattern))
	}
	for _, c := range p.Copies {
		m.Copies = append(m.Copies, &pb.Copies{Class: c.Class, Count: uint32(c.Count)})
	}
	return m
}

func (p *Policy) encode() string { return marshal(p.Encode()) }

// Decode is the inverse of Encode. The result is yet to be checked.
func Decode(m *pb.Policy) Policy {
	p := Policy{
		Folder: new(api.Decoder).ID(m.GetFolder()), Path: string(m.GetPath()), Name: string(m.GetName()), On: m.GetOn(),
		Within: time.Duration(m.GetWithin()), LostAfter: time.Duration(m.GetLostAfter()), Local: m.GetLocal(), Unit: m.GetUnit(), NoUnit: m.GetNoUnit(),
	}
	for _, pattern := range m.GetPatterns() {
		p.List = append(p.List, string(pattern))
	}
	for _, c := range m.GetCopies() {
		p.Copies = append(p.Copies, Copies{Class: c.GetClass(), Count: int(c.GetCount())})
	}
	return p
}

// assignment is a policy's holders, as last recorded in the ledger. The oracle keeps them for
// as long as it can, so that data stays where it is.
type assignment struct {
	holders, lost []api.MemberID
	bytes         int64
}

func convert[To, From api.MemberID | uint64](ids []From) (converted []To) {
	for _, id := range ids {
		converted = append(converted, To(id))
	}
	return converted
}

func (a assignment) encode() string {
	return marshal(&pb.Assignment{Holders: convert[uint64](a.holders), Lost: convert[uint64](a.lost), Bytes: a.bytes})
}

// decodeAssignment treats a malformed value as empty; the leader writes it again.
func decodeAssignment(value string) assignment {
	var m pb.Assignment
	if proto.Unmarshal([]byte(value), &m) != nil {
		return assignment{}
	}
	return assignment{convert[api.MemberID](m.GetHolders()), convert[api.MemberID](m.GetLost()), min(max(m.GetBytes(), 0), api.MaxFileSize)}
}
