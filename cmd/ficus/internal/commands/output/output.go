// Package output prints for terminals and scripts: escaped text, tables, progress and JSON.
package output

import (
	"bufio"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"golang.org/x/term"
)

// Escape quotes control characters, so that a file name cannot control the terminal or fake a line.
func Escape[Text string | []byte](text Text) string {
	var out strings.Builder
	for rest := string(text); rest != ""; {
		r, width := utf8.DecodeRuneInString(rest)
		if r == utf8.RuneError && width == 1 || unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp) {
			quoted := strconv.QuoteToASCII(rest[:width])
			out.WriteString(quoted[1 : len(quoted)-1])
		} else {
			out.WriteString(rest[:width])
		}
		rest = rest[width:]
	}
	return out.String()
}

// ShellQuote quotes a text for a command that the user may paste.
func ShellQuote[Text string | []byte](text Text) string {
	word := string(text)
	plain := func(r rune) bool {
		return unicode.IsLetter(r) || unicode.IsDigit(r) || strings.ContainsRune("/._-+:@%,", r)
	}
	switch {
	case word != "" && strings.TrimFunc(word, plain) == "":
		return word
	case Escape(word) != word:
		return "$'" + Escape(strings.NewReplacer(`\`, `\\`, "'", `\'`).Replace(word)) + "'"
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}

// Warn prints one line on stderr. Joined errors come with newlines between them.
func Warn(text string) {
	fmt.Fprintln(os.Stderr, "ficus: "+Escape(strings.ReplaceAll(text, "\n", "; ")))
}

func IsTerminal(file *os.File) bool { return term.IsTerminal(int(file.Fd())) }

// Confirm asks a question on the terminal.
func Confirm(question string) bool {
	fmt.Fprint(os.Stderr, question+" [y/N] ")
	answer, _ := bufio.NewReader(os.Stdin).ReadString('\n') // no answer is no
	answer = strings.ToLower(strings.TrimSpace(answer))
	return answer == "y" || answer == "yes"
}

func PrintJSON[Value any](value Value) error {
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

// Map converts a list for JSON, where an empty one must not be null.
func Map[From, To any](list []From, convert func(From) To) []To {
	out := make([]To, len(list))
	for i, item := range list {
		out[i] = convert(item)
	}
	return out
}

func Strings(list [][]byte) []string {
	return Map(list, func(text []byte) string { return string(text) })
}

// Base64IfNeeded encodes a name that is not UTF-8, which JSON cannot hold. Otherwise it returns "".
func Base64IfNeeded(name []byte) string {
	if utf8.Valid(name) {
		return ""
	}
	return base64.StdEncoding.EncodeToString(name)
}

func NewTable() *tabwriter.Writer { return tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0) }

func Size(bytes int64) string { return humanize.IBytes(uint64(max(0, bytes))) }

func Time(nanoseconds int64) string { return time.Unix(0, nanoseconds).Format(time.DateTime) }

// Ago says how long ago something was, such as "3 hours ago".
func Ago(nanoseconds int64) string {
	if then := time.Unix(0, nanoseconds); time.Since(then) >= time.Second {
		return humanize.Time(then)
	}
	return "1 second ago"
}

func JSONTime(nanoseconds int64) time.Time { return time.Unix(0, nanoseconds).UTC() }

// Lines holds a label and a text for each line of a report.
type Lines [][2]string

func (l *Lines) Add(when bool, label, text string) {
	if when {
		*l = append(*l, [2]string{label, text})
	}
}

func (l Lines) Print(indent string) error {
	out := NewTable()
	for _, line := range l {
		fmt.Fprintf(out, "%s%s\t%s\n", indent, line[0], line[1])
	}
	return out.Flush()
}

// Path shows a volume's root as ".".
func Path(path []byte) string {
	if len(path) == 0 {
		return "."
	}
	return string(path)
}

func NodeList(names [][]byte) string { return strings.Join(Map(names, Escape), ", ") }
