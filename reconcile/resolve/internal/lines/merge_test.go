package lines

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"
)

func wide(text string) string {
	out := "\xff\xfe"
	for _, unit := range utf16.Encode([]rune(text)) {
		out += string([]byte{byte(unit), byte(unit >> 8)})
	}
	return out
}

func TestMergeKeepsBytes(t *testing.T) {
	for name, c := range map[string]struct {
		style                     Style
		base, first, second, want string
		overlaps                  []int
	}{
		"apart":            {base: "a\nb\nc\n", first: "A\nb\nc\n", second: "a\nb\nC\n", want: "A\nb\nC\n"},
		"the same change":  {base: "a\nb\nc\n", first: "a\nB\nc\nd\n", second: "a\nB\nc\n", want: "a\nB\nc\nd\n"},
		"mixed line ends":  {base: "a\r\nb\nc\r\n", first: "A\r\nb\nc\r\n", second: "a\r\nb\nC\r\n", want: "A\r\nb\nC\r\n"},
		"no final newline": {base: "a\nb\nc", first: "A\nb\nc", second: "a\nb\nC", want: "A\nb\nC"},
		"Latin-1":          {base: "\xe9\nb\nc\n", first: "\xe8\nb\nc\n", second: "\xe9\nb\n\xfc\n", want: "\xe8\nb\n\xfc\n"},
		"a mark":           {base: "\ufeffa\nb\nc\n", first: "\ufeff0\na\nb\nc\n", second: "\ufeffa\nB\nc\n", want: "\ufeff0\na\nB\nc\n"},
		"a mark added":     {base: "a\nb\nc\n", first: "\ufeffa\nb\nc\n", second: "a\nb\nC\n", want: "\ufeffa\nb\nC\n"},
		// U+0A41 and U+4100 side by side hold the bytes of a newline, out of step.
		"UTF-16": {
			base: wide("\u0a41\u4100\r\nb\r\nc"), first: wide("\u0a41\u4100!\r\nb\r\nc"), second: wide("\u0a41\u4100\r\nb\r\nC"),
			want: wide("\u0a41\u4100!\r\nb\r\nC"),
		},
		"overlap": {
			base: "a\r\nb", first: "a\r\nB", second: "a\r\nX",
			want: "a\r\n<<<<<<< one\r\nB\r\n=======\r\nX\r\n>>>>>>> two\r\n", overlaps: []int{2},
		},
		"neighbours": {
			base: "a\nb\n", first: "A\nb\n", second: "a\nB\n",
			want: "<<<<<<< one\nA\nb\n=======\na\nB\n>>>>>>> two\n", overlaps: []int{1},
		},
		"union":                {style: Union, base: "a\n", first: "a\nb\nc", second: "a\nd\n", want: "a\nb\nc\nd\n"},
		"union without a base": {style: Union, first: "\ufeffa\nb\n", second: "\ufeffa\nc\n", want: "\ufeffa\nb\nc\n"},
	} {
		got, err := Merge([]byte(c.base), Side{"one", []byte(c.first)}, Side{"two", []byte(c.second)}, c.style)
		if err != nil || string(got.Text) != c.want || !slices.Equal(got.Overlaps, c.overlaps) || HasMarkers(got.Text) != (c.overlaps != nil) {
			t.Errorf("%s: got %q, overlaps %v, error %v", name, got.Text, got.Overlaps, err)
		}
	}
}

func TestMergeRefusesWhatIsNotOneKindOfText(t *testing.T) {
	for other, says := range map[string]string{
		"text\x00more": "binary", wide("a\n")[2:]: "UTF-16 without", wide("a\n"): "UTF-16LE", wide("a\n") + "x": "binary",
	} {
		_, err := Merge([]byte("a\n"), Side{Text: []byte("b\n")}, Side{Text: []byte(other)}, Markers)
		if err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%q: got %v, want an error with %q", other, err, says)
		}
	}
}

// edited changes a text in a few places. Few distinct lines make changes that can be
// placed in several ways, which is where merges come to differ.
func edited(random *rand.Rand, text []string, word func() string) []string {
	text = slices.Clone(text)
	for range 1 + random.IntN(4) {
		at := random.IntN(len(text) + 1)
		var added []string
		for range random.IntN(4) {
			added = append(added, word())
		}
		text = slices.Replace(text, at, min(len(text), at+random.IntN(3)), added...)
	}
	return text
}

func TestMergeAgreesWithGit(t *testing.T) {
	cases, dir, clean := 600, t.TempDir(), 0
	if os.Getenv("FICUS_SOAK") != "" {
		cases = 20000
	}
	for seed := range uint64(cases) {
		random := rand.New(rand.NewPCG(seed, 0))
		words, ending := []int{3, 8, 30, 1000}[seed%4], []string{"\n", "\r\n"}[random.IntN(2)]
		word := func() string { return fmt.Sprint("\xe9", random.IntN(words), ending) }
		base := make([]string, random.IntN(80))
		for i := range base {
			base[i] = word()
		}
		var texts [3][]byte
		var paths []string
		for i, text := range [][]string{edited(random, base, word), base, edited(random, base, word)} {
			if texts[i] = []byte(strings.Join(text, "")); seed%5 == 0 {
				texts[i] = bytes.TrimSuffix(texts[i], []byte(ending))
			}
			paths = append(paths, filepath.Join(dir, fmt.Sprint(i)))
			if err := os.WriteFile(paths[i], texts[i], 0o600); err != nil {
				t.Fatal(err)
			}
		}
		want, gitErr := exec.Command("git", append([]string{"merge-file", "-p"}, paths...)...).Output()
		if _, conflicted := errors.AsType[*exec.ExitError](gitErr); gitErr != nil && !conflicted {
			t.Fatal(gitErr)
		}
		got, err := Merge(texts[1], Side{Text: texts[0]}, Side{Text: texts[2]}, Markers)
		if err != nil || (gitErr == nil) != (len(got.Overlaps) == 0) || gitErr == nil && !bytes.Equal(got.Text, want) {
			t.Errorf("seed %d: error %v, overlaps %v, git %v\n got %q\nwant %q", seed, err, got.Overlaps, gitErr, got.Text, want)
		}
		if gitErr == nil {
			clean++
		}
	}
	if t.Logf("%d of %d merges were clean", clean, cases); clean < cases/4 || clean > cases*9/10 {
		t.Error("the cases do not try both outcomes")
	}
}

func FuzzMerge(f *testing.F) {
	f.Add([]byte("a\nb\nc\n"), []byte("a\nc\nc\n"))
	f.Add([]byte(wide("a\nb")), []byte(wide("b\n")))
	f.Fuzz(func(t *testing.T, base, changed []byte) {
		got, err := Merge(base, Side{Text: base}, Side{Text: changed}, Markers)
		if err == nil && len(changed) > 0 && !bytes.Equal(got.Text, changed) {
			t.Fatalf("a change on one side alone gave %q", got.Text)
		}
	})
}
