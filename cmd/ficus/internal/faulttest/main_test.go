package faulttest

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

const mib = 1 << 20

func TestMain(m *testing.M) { rig.Main(m) }

// noise returns bytes that follow from a name, and that no other name shares.
func noise(name string, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(sha256.Sum256([]byte(name))).Read(data) // never fails
	return data
}

func writeNoise(n *rig.Node, path string, size int) {
	n.T.Helper()
	n.Write(path, string(noise(path, size)))
}

func hasNoise(n *rig.Node, path string, size int) bool {
	data, err := os.ReadFile(n.Path(path))
	return err == nil && bytes.Equal(data, noise(path, size))
}

func expectNoise(n *rig.Node, path string, size int) {
	n.T.Helper()
	if data, err := os.ReadFile(n.Path(path)); err != nil || !bytes.Equal(data, noise(path, size)) {
		n.T.Fatalf("%s: %s has %d bytes, which are not the %d written: %v", n.Name, path, len(data), size, err)
	}
}

// fsckResult is what `ficus fsck --json` prints.
type fsckResult struct {
	Clean    bool
	Database string `json:"database_error"`
	SetAside string `json:"set_aside"`
	Volumes  []struct {
		ID       string
		Problems []struct {
			Path, Problem string
			Repaired      bool
		}
	}
}

func fsck(n *rig.Node, flags ...string) (found fsckResult) {
	n.T.Helper()
	result := n.Run(append([]string{"fsck", "--json"}, flags...)...)
	if err := json.Unmarshal([]byte(result.Out), &found); err != nil || found.Clean != (result.Status == 0) {
		n.T.Fatalf("%s: fsck: status %d, %v\n%s%s", n.Name, result.Status, err, result.Out, result.Err)
	}
	return found
}

func (c fsckResult) problems() string {
	var lines []string
	for _, volume := range c.Volumes {
		for _, p := range volume.Problems {
			lines = append(lines, fmt.Sprintf("%s: %s, repaired=%t", p.Path, p.Problem, p.Repaired))
		}
	}
	return strings.Join(lines, "\n")
}

func expectClean(n *rig.Node) {
	n.T.Helper()
	found := fsck(n)
	rig.Equal(n.T, n.Name+"'s fsck", found.Database+found.problems(), "")
}
