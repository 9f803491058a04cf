package logical

import (
	"fmt"
	"slices"
	"testing"

	"ficus/api"
)

// sortedFolder is a folder larger than a mount's test can afford.
type sortedFolder struct {
	api.Files
	names []string
}

func (f sortedFolder) ReadDir(_ api.ObjectID, after string, limit int) (entries []api.Entry, err error) {
	start, _ := slices.BinarySearch(f.names, after+"\x00")
	for _, name := range f.names[start:min(start+limit, len(f.names))] {
		entries = append(entries, api.Entry{Name: name})
	}
	return entries, nil
}

func TestSeekPastWhatIsRemembered(t *testing.T) {
	const entries = 2*keptNames + 10
	var folder sortedFolder
	for i := range entries {
		folder.names = append(folder.names, fmt.Sprintf("%07d", i+1))
	}
	var l listing
	for _, given := range []uint64{keptNames + 1, keptNames/2 + 1, keptNames / 2, entries, 1, entries + 5} {
		after, err := l.seek(folder, api.Root, given)
		if want := fmt.Sprintf("%07d", min(given, entries)); err != nil || after != want || len(l.names) > keptNames {
			t.Fatalf("seek to %d: got %q, %v, with %d names kept", given, after, err, len(l.names))
		}
	}
}
