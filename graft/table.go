package graft

import (
	"encoding/hex"
	"errors"
	"maps"
	"slices"
	"strings"

	"ficus/api"
	"ficus/volume"
)

// A point's table is in its extended attributes, one for each replica, so that entries written
// concurrently merge. No program can set a name with this prefix.
const (
	tablePrefix  = "graft."
	sitePrefix   = tablePrefix + "at." // + key in hex: addresses, a newline, the name
	privateXattr = tablePrefix + "private"
	// maxSites bounds a table, and so the nodes that a lookup may dial.
	maxSites = 64
)

// Site is a node that stores a volume.
type Site struct {
	Key       api.NodeKey
	Name      string
	Addresses []string
}

// Table is what a graft point says about its volume. It is only a hint, and may be out of
// date: the volume's own nodes decide who gets access.
type Table struct {
	Sites   []Site
	Private bool
}

func readEntries(files api.Files, point api.ObjectID) (map[string]string, error) {
	names, err := files.ListXattrs(point)
	if err != nil {
		return nil, err
	}
	entries := map[string]string{}
	for _, name := range names {
		if !inTable(name) {
			continue
		}
		value, err := files.Xattr(point, name)
		if err == nil {
			entries[name] = string(value)
		} else if !errors.Is(err, api.ErrNoAttr) {
			return nil, err
		}
	}
	return entries, nil
}

func readTable(files api.Files, point api.ObjectID) (Table, error) {
	entries, err := readEntries(files, point)
	table := Table{Private: entries[privateXattr] != ""}
	for _, name := range slices.Sorted(maps.Keys(entries)) {
		key, keyErr := hex.DecodeString(strings.TrimPrefix(name, sitePrefix))
		if keyErr != nil || len(key) != len(api.NodeKey{}) || len(table.Sites) == maxSites {
			continue
		}
		line, node, _ := strings.Cut(entries[name], "\n")
		addresses := strings.Fields(line)
		table.Sites = append(table.Sites, Site{api.NodeKey(key), node, addresses[:min(len(addresses), volume.MaxAddresses)]})
	}
	return table, err
}

// entries is the table as the volume's own records have it.
func (v *Volume) entries(private bool) map[string]string {
	entries := map[string]string{}
	for _, member := range v.replica.Members() {
		if member.ID == v.replica.Self() {
			member.Addresses = v.node.options.Network.Addresses()
		}
		if !member.Retired && len(entries) < maxSites {
			entries[sitePrefix+member.Key.String()] = strings.Join(member.Addresses, " ") + "\n" + member.Name
		}
	}
	if private {
		entries[privateXattr] = "1"
	}
	return entries
}

// writeTable brings a point of the parent in line with the child's records. An
// entry for a node that the child has yet to hear of stays.
func writeTable(parent *Volume, point api.ObjectID, child *Volume, private bool) error {
	files := parent.replica.Outside()
	have, err := readEntries(files, point)
	if err != nil {
		return err
	}
	want := child.entries(private)
	gone := []string{privateXattr}
	for _, member := range child.replica.Members() {
		gone = append(gone, sitePrefix+member.Key.String())
	}
	for _, name := range gone {
		if have[name] != "" && want[name] == "" {
			err = errors.Join(err, files.RemoveXattr(point, name))
			delete(have, name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(want)) {
		// A member that has yet to record its addresses is no reason to forget any.
		if have[name] != want[name] && (have[name] == "" || !strings.HasPrefix(want[name], "\n")) {
			err = errors.Join(err, files.SetXattr(point, name, []byte(want[name]), api.XattrAny))
		}
	}
	return err
}
