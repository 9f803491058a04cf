package content

import (
	"crypto/sha256"
	"encoding/binary"

	"ficus/api"
	"ficus/physical/internal/blob"
)

// These rules are part of the format: changing one changes the Ref of a file.
const (
	minHole    = 4096
	minChunk   = 32 << 10
	gearWindow = 64             // bytes that a 64-bit gear hash remembers
	cutBelow   = 1 << (64 - 14) // one hash in 16 Ki
	fanOut     = 64
)

var gear = func() (table [256]uint64) {
	for i := range table {
		sum := sha256.Sum256([]byte{byte(i)})
		table[i] = binary.BigEndian.Uint64(sum[:])
	}
	return table
}()

// cutChunk returns the length of the chunk at the start of data, which runs to a
// hole, to the end of the file, or for at least api.MaxBlob bytes.
func cutChunk(data []byte) int {
	if len(data) <= minChunk {
		return len(data)
	}
	data = data[:min(len(data), api.MaxBlob)]
	var hash uint64
	for _, b := range data[minChunk-gearWindow : minChunk] {
		hash = hash<<1 + gear[b]
	}
	for i, b := range data[minChunk:] {
		if hash < cutBelow {
			return minChunk + i
		}
		hash = hash<<1 + gear[b]
	}
	return len(data)
}

// firstHole returns where the first run of minHole zeros starts, or len(data).
// Any such run covers one of the probes.
func firstHole(data []byte) int {
	for probe := minHole - 1; probe < len(data); probe += minHole {
		start := probe + 1
		for start > 0 && data[start-1] == 0 {
			start--
		}
		if start <= probe && start+minHole <= len(data) && probe+leadingZeros(data[probe:start+minHole]) == start+minHole {
			return start
		}
	}
	return len(data)
}

func leadingZeros(data []byte) int {
	n := 0
	for n+8 <= len(data) && binary.LittleEndian.Uint64(data[n:]) == 0 {
		n += 8
	}
	for n < len(data) && data[n] == 0 {
		n++
	}
	return n
}

// endsList reports whether a list is cut after its last entry. Two entries at
// least make every level shorter than the one below.
func endsList(entries []blob.Entry) bool {
	last := entries[len(entries)-1]
	return len(entries) == blob.MaxEntries ||
		len(entries) >= 2 && !last.IsHole() && last.Hash[len(last.Hash)-1]%fanOut == 0
}
