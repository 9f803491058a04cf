package units

import (
	"bytes"
	"regexp"
	"slices"
	"strings"

	"ficus/api"
	"ficus/physical/internal/tree/view"
)

// This file finds the changes to a RocksDB that take no sequence number.

const (
	optionsPrefix = "OPTIONS-"
	// maxOptions is enough for hundreds of column families.
	maxOptions = 4 << 20
	// tableEnd is enough for a table's properties, which only a short index and the footer follow.
	tableEnd = 32 << 10
)

var familyHeading = regexp.MustCompile(`(?m)^\[CFOptions .*`)

// isIngested reports whether a table was made outside the database, and so brings new data.
func isIngested(tx *view.Tx, table api.Ref) bool {
	end, ok := readPart(tx, table, max(0, table.Size-tableEnd), tableEnd)
	return !ok || bytes.Contains(end, []byte("external_sst_file."))
}

// changesFamilies reports whether a file of options has other column families than the one before it.
func changesFamilies(tx *view.Tx, at api.Place, options api.Ref) bool {
	var previous *api.Content
	// The numbers are padded, so a shorter name has a lower one.
	names := namesIn(tx, at.Parent, optionsPrefix)
	slices.SortStableFunc(names, func(a, b string) int { return len(a) - len(b) })
	for _, name := range names[:max(0, slices.Index(names, at.Name))] {
		if before := shownBefore(tx, api.Place{Parent: at.Parent, Name: name}); before != nil && isOptions(name) {
			previous = before
		}
	}
	if previous == nil || options.Size == 0 {
		return false
	}
	before, readBefore := readPart(tx, previous.Data, 0, maxOptions)
	now, readNow := readPart(tx, options, 0, maxOptions)
	return !readBefore || !readNow || options.Size > maxOptions || !slices.Equal(families(before), families(now))
}

func isOptions(name string) bool {
	return strings.HasPrefix(name, optionsPrefix) && !strings.HasSuffix(name, ".dbtmp")
}

func families(options []byte) []string {
	return slices.Sorted(slices.Values(familyHeading.FindAllString(string(options), -1)))
}
