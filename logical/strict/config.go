package strict

import (
	"maps"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/api/pb"
)

// The limits.
const (
	maxVoters  = 9
	maxFolders = 64
)

// groupID names a raft group. A folder that is made strict again gets a new one.
type groupID uint64

// Config is the record that makes a folder strict.
type Config struct {
	Folder api.ObjectID
	Path   string // as it was when the record was written
	Voters []api.MemberID
	// Fresh makes a node refuse reads while it cannot tell that they are current.
	Fresh bool

	group    groupID
	founders []api.MemberID
}

func convert[To, From api.MemberID | uint64](ids []From) (converted []To) {
	for _, id := range ids {
		converted = append(converted, To(id))
	}
	return converted
}

func (c *Config) key() string { return api.StrictPrefix + c.Folder.String() }

func (c *Config) encode() (string, error) {
	value, err := proto.Marshal(&pb.Charter{
		Folder: api.EncodeStamp(c.Folder), Path: []byte(c.Path), Voters: convert[uint64](c.Voters), Fresh: c.Fresh,
		Group: uint64(c.group), Founders: convert[uint64](c.founders),
	})
	return string(value), err
}

// configsIn decodes the strict folders in a ledger. It skips malformed ones, as every node does.
func configsIn(ledger api.Ledger) (all []Config) {
	for _, key := range slices.Sorted(maps.Keys(ledger)) {
		var m pb.Charter
		if !strings.HasPrefix(key, api.StrictPrefix) || proto.Unmarshal([]byte(ledger[key].Value), &m) != nil {
			continue
		}
		c := Config{
			Folder: new(api.Decoder).ID(m.GetFolder()), Path: string(m.GetPath()), Voters: convert[api.MemberID](m.GetVoters()), Fresh: m.GetFresh(),
			group: groupID(m.GetGroup()), founders: convert[api.MemberID](m.GetFounders()),
		}
		if key == c.key() && len(c.founders) > 0 && !slices.Contains(c.founders, 0) && len(all) < maxFolders {
			all = append(all, c)
		}
	}
	return all
}
