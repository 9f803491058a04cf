package sim

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// TestScripts runs the scripts in testdata. A line "== title" starts each. Unless
// it names a seed it must hold for any ids, so it is run with several, and with
// merges both whole and in steps.
func TestScripts(t *testing.T) {
	for _, file := range must(filepath.Glob("testdata/*.txt")) {
		for _, section := range strings.Split("\n"+string(must(os.ReadFile(file))), "\n== ")[1:] {
			title, body, _ := strings.Cut(section, "\n")
			t.Run(strings.TrimSuffix(filepath.Base(file), ".txt")+"/"+title, func(t *testing.T) {
				t.Parallel()
				script := parse(body)
				for seed := range max(2, scale(4, 50)) {
					varied := append([]string{fmt.Sprintf("%s seed=%d batch=%d", script[0], seed, seed%2)}, script[1:]...)
					if f := play(varied, sabotage{}); f != nil {
						t.Fatalf("%s: %v", varied[0], f)
					}
				}
			})
		}
	}
}

func parse(text string) []string {
	var script []string
	for line := range strings.Lines(text) {
		line, _, _ = strings.Cut(line, "#")
		if line = strings.TrimSpace(line); line != "" {
			script = append(script, line)
		}
	}
	return script
}
