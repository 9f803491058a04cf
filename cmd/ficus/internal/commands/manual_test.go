package commands

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
)

var update = flag.Bool("update", false, "write the reference in docs/commands.md")

const (
	manualPath = "../../../../docs/commands.md"
	// All that follows this line is made from the commands' own help.
	generatedFrom = "<!-- The rest is made by `make generate`. -->\n"
)

func reference() string {
	var out strings.Builder
	out.WriteString("\n## Reference\n")
	escapeMarkdown := strings.NewReplacer("*", `\*`, "|", `\|`, "<", `\<`).Replace
	eachCommand("ficus", allCommands(), func(path string, c *cli.Command) {
		if len(c.Subcommands) > 0 {
			return
		}
		about, example, _ := strings.Cut(c.Description, "Example: ")
		fmt.Fprintf(&out, "\n### %s\n\n%s\n\n", strings.TrimSpace(path+" "+c.ArgsUsage), strings.TrimSpace(escapeMarkdown(strings.ToUpper(c.Usage[:1])+c.Usage[1:]+". "+about)))
		own := c.VisibleFlags()[:len(c.VisibleFlags())-len(cmdline.NodeFlags())]
		for _, f := range own {
			documented := f.(cli.DocGenerationFlag)
			name, usage := "--"+f.Names()[0], documented.GetUsage()
			if parts := strings.SplitN(usage, "`", 3); documented.TakesValue() && len(parts) == 3 {
				name, usage = name+" "+parts[1], strings.Join(parts, "")
			}
			if text := documented.GetDefaultText(); documented.TakesValue() && text != "" {
				usage += " (default: " + text + ")"
			}
			fmt.Fprintf(&out, "- `%s`: %s\n", name, escapeMarkdown(usage))
		}
		if len(own) > 0 {
			out.WriteString("\n")
		}
		fmt.Fprintf(&out, "Example: `%s`\n", example)
	})
	return out.String()
}

func TestTheManualIsUpToDate(t *testing.T) {
	manual, err := os.ReadFile(manualPath)
	written, generated, found := strings.Cut(string(manual), generatedFrom)
	switch {
	case err != nil || !found:
		t.Fatalf("the manual has no generated part: %v", err)
	case *update:
		if err := os.WriteFile(manualPath, []byte(written+generatedFrom+reference()), 0o644); err != nil {
			t.Fatal(err)
		}
	case generated != reference():
		t.Error("docs/commands.md is out of date; run `make generate`")
	}
}

func TestEveryCommandHasAnExampleThatUsesItsOwnFlags(t *testing.T) {
	eachCommand("ficus", allCommands(), func(path string, c *cli.Command) {
		_, example, _ := strings.Cut(c.Description, "Example: ")
		if !strings.Contains(example, path) {
			t.Errorf("%s has the example %q", path, example)
		}
		for word := range strings.FieldsSeq(example) {
			if name, isFlag := strings.CutPrefix(word, "--"); isFlag && len(c.Subcommands) == 0 && !strings.Contains(fmt.Sprint(output.Map(c.Flags, cli.Flag.Names)), name) {
				t.Errorf("%s has no %s", path, word)
			}
		}
	})
}
