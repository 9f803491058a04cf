package nettest

import (
	"os"
	"strings"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

// In the page, an indented line is a command on a machine, or a part of what that prints.
func TestGettingStartedWorksAsWritten(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("../../../../docs/getting-started.md")
	rig.Check(t, err)
	machines := map[string]*host{}
	for _, h := range plugIn(t, nil, "laptop", "desk") {
		machines[h.Name], h.Dir = h, h.Root+"/Ficus"
	}
	var token, output string
	commands := 0
	for line := range strings.Lines(string(page)) {
		line, indented := strings.CutPrefix(strings.TrimSuffix(line, "\n"), "    ")
		name, command, _ := strings.Cut(line, "$ ")
		if h := machines[name]; indented && h != nil {
			argv := append(h.enter(), "env", "-u", "FICUS_LISTEN", "HOME="+h.Root, "bash", "-c", strings.ReplaceAll(command, "TOKEN", token))
			if output, commands = rig.Exec(t, h.Root, h.Env(), argv...).OK(t, line), commands+1; strings.HasPrefix(command, "ficus invite") {
				token = output
			}
		} else if indented && !strings.Contains(output, line) {
			t.Fatalf("the page promises %q, but the command printed\n%s", line, output)
		}
	}
	if commands < 10 {
		t.Errorf("only %d commands were found", commands)
	}
}
