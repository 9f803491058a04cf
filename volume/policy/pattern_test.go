package policy

import (
	"errors"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"ficus/api"
)

// steps gives every folder below the root an id that follows from its depth.
func steps(path string) (way []api.Step) {
	names, folder := strings.Split(strings.TrimSuffix(path, "/"), "/"), api.Root
	for i, name := range names {
		way = append(way, api.Step{Folder: folder, Name: name, IsDir: i < len(names)-1 || strings.HasSuffix(path, "/")})
		folder = api.ObjectID{Writer: api.FirstWriter, Counter: folder.Counter + 1}
	}
	return way
}

func ledgerOf(policies ...Policy) api.Ledger {
	ledger := api.Ledger{}
	for _, p := range policies {
		if p.Folder.IsZero() {
			p.Folder = api.Root
		}
		apply(ledger, p.Set())
	}
	return ledger
}

func apply(ledger api.Ledger, changes map[string]string) {
	for key, value := range changes {
		ledger[key] = api.LedgerEntry{Value: value}
	}
}

func TestListsIgnoreWhatGitDoes(t *testing.T) {
	pieces := []string{"a", "b", "a.o", "*", "*.o", "?", "**", "a*", "[ab]", "[!a]", "[[:alpha:]].o", "{a}", `\#x`, `x\ `}
	names := []string{"a", "b", "a.o", "ab", "{a}", "#x", "x "}
	var files []string
	for _, dir := range []string{"d1/", "a/", "a/b/", "b/a/a/", "a.o/"} {
		for _, name := range names {
			if path := dir + name; path != "a/b" {
				files = append(files, path)
			}
		}
	}
	files = append(files, "ab", "#x", "{a}", "x ")
	repo := t.TempDir()
	run := func(input string, args ...string) string {
		command := exec.CommandContext(t.Context(), "git", append([]string{"-C", repo}, args...)...)
		command.Stdin, command.Env = strings.NewReader(input), append(os.Environ(), "GIT_CONFIG_GLOBAL=/dev/null")
		output, err := command.Output()
		if exit, _ := errors.AsType[*exec.ExitError](err); err != nil && (exit == nil || exit.ExitCode() != 1) {
			t.Fatal(err)
		}
		return string(output)
	}
	run("", "init", "-q")
	random := rand.New(rand.NewPCG(1, 0))
	pick := func(options ...string) string { return options[random.IntN(len(options))] }
	for range 300 {
		var text strings.Builder
		for range 1 + random.IntN(4) {
			text.WriteString(pick("", "", "!") + pick("", "", "/") + pick("", "", pick(pieces...)+"/") + pick(pieces...) + pick("", "", "/") + pick("", " ") + "\n")
		}
		if err := os.WriteFile(filepath.Join(repo, ".gitignore"), []byte(text.String()), 0o644); err != nil {
			t.Fatal(err)
		}
		list, err := ReadPatterns(strings.NewReader(text.String()))
		if err != nil {
			t.Fatal(err)
		}
		plan := NewPlan(1, nil, ledgerOf(Policy{Name: ".gitignore", List: list, Local: true}))
		ignored := strings.Split(run(strings.Join(files, "\x00"), "check-ignore", "-z", "--stdin"), "\x00")
		for _, file := range files {
			if got, want := plan.Rule(steps(file)).Local, slices.Contains(ignored, file); got != want {
				t.Fatalf("%q is local: %t, but git ignores it: %t, with\n%s", file, got, want, &text)
			}
		}
	}
}

func TestPatternFilesAsPeopleSaveThem(t *testing.T) {
	const plain = "# build\nbuild/\n\n*.é  \n!keep\\ \n"
	want := []string{"build/", "*.é", `!keep\ `}
	crlf := strings.ReplaceAll(plain, "\n", "\r\n")
	encode := func(text string, err error) string {
		if err != nil {
			t.Fatal(err)
		}
		return text
	}
	for name, text := range map[string]string{
		"plain": plain, "CRLF": crlf, "CR": strings.ReplaceAll(plain, "\n", "\r"), "BOM": "\ufeff" + crlf, "no last newline": plain[:len(plain)-1],
		"UTF-16LE":               encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf)),
		"UTF-16BE":               encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(plain)),
		"UTF-32LE":               encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM).NewEncoder().String(plain)),
		"a comment in code page": "# caf\xe9\n" + plain,
	} {
		if got, err := ReadPatterns(strings.NewReader(text)); err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
	for text, says := range map[string]string{
		"a\n*.\xe9\n": "line 2", "a\x00\n\x00": "byte-order mark", "ok\n[a\n": "line 2", "# nothing\n": "no patterns", strings.Repeat("a\n", 1<<20): "1 MiB",
	} {
		if _, err := ReadPatterns(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%.20q: got %v, want %q", text, err, says)
		}
	}
}

func TestTheMostSpecificPolicyWins(t *testing.T) {
	docs := steps("docs/x")[1].Folder
	plan := NewPlan(1, nil, ledgerOf(
		Policy{Name: "*", Within: 1}, Policy{Name: "*.pdf", Within: 2}, Policy{Name: "tax*.pdf", Within: 3}, Policy{Folder: docs, Name: "*.txt", Within: 4},
		Policy{Name: "logs", Local: true}, Policy{Name: "*.o", Local: true}, Policy{Name: "keep.o", Within: 5},
	))
	for path, want := range map[string]api.Rule{
		"a": {Within: 1}, "a.pdf": {Within: 2}, "docs/x/tax1.pdf": {Within: 3}, "docs/x/a.txt": {Within: 4}, "a.txt": {Within: 1},
		"a.o": {Local: true}, "keep.o": {Within: 5}, "logs/keep.o": {Local: true}, ".git/logs/HEAD": {Within: 1},
	} {
		if got := plan.Rule(steps(path)); got.Local != want.Local || !want.Local && got.Within != want.Within {
			t.Errorf("%s: got %+v, want %+v", path, got, want)
		}
	}
}
