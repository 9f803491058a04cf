package policy

import (
	"fmt"
	"strings"

	"github.com/bmatcuk/doublestar/v4"

	"ficus/api"
)

const maxPattern = 1024

// Pattern is one line of a .gitignore.
type Pattern struct {
	Text    string
	Negated bool

	glob     string
	dirOnly  bool
	anchored bool // it is matched against the path, not just the last name
	// For a glob that is one literal, or a star and one, only that is compared.
	literal string
	starred bool
	// weight counts the characters that are no wildcards.
	weight int
}

var toGlob = strings.NewReplacer(`\\`, `\\`, `\{`, `\{`, `\}`, `\}`, "{", `\{`, "}", `\}`,
	"[:alpha:]", "a-zA-Z", "[:digit:]", "0-9", "[:alnum:]", "a-zA-Z0-9", "[:upper:]", "A-Z", "[:lower:]", "a-z",
	"[:xdigit:]", "0-9a-fA-F", "[:space:]", " \t-\r", "[:blank:]", " \t", "[:punct:]", `\!-/:-@\[-`+"`"+`\{-~`,
	"[:graph:]", `\!-~`, "[:print:]", " -~", "[:cntrl:]", "\x01-\x1f\x7f")

// ParsePattern reads a pattern, as git would.
func ParsePattern(text string) (Pattern, error) {
	p := Pattern{Text: text}
	if len(text) > maxPattern {
		return p, fmt.Errorf("%w: a pattern has at most %d bytes", api.ErrTooBig, maxPattern)
	}
	rest, negated := strings.CutPrefix(text, "!")
	rest, p.dirOnly = strings.CutSuffix(rest, "/")
	p.Negated, p.anchored = negated, strings.Contains(rest, "/")
	rest = strings.TrimPrefix(rest, "/")
	if p.glob = toGlob.Replace(rest); strings.HasSuffix(rest, "/**") {
		p.glob += "/*" // what is in the folder, and not the folder
	}
	if rest == "" || strings.ContainsAny(rest, "\x00\n") || strings.Contains(p.glob, "[:") && strings.Contains(p.glob, ":]") || !doublestar.ValidatePattern(p.glob) {
		return p, fmt.Errorf("%w pattern %q; write it as in .gitignore, such as *.md, build/ or /docs/**/*.pdf", api.ErrInvalid, text)
	}
	if literal, starred := strings.CutPrefix(rest, "*"); !p.anchored && !strings.ContainsAny(literal, `*?[\`) {
		p.glob, p.literal, p.starred = "", literal, starred
	}
	inClass := false
	for _, r := range rest {
		if inClass = inClass && r != ']' || r == '['; !inClass && !strings.ContainsRune(`*?]\/`, r) {
			p.weight++
		}
	}
	return p, nil
}

// Matches reports whether the pattern matches this exact path, which is relative to the
// pattern's folder. It does not look at the folders above it.
func (p *Pattern) Matches(path string, isDir bool) bool {
	if !p.anchored {
		path = path[strings.LastIndexByte(path, '/')+1:]
	}
	switch {
	case p.dirOnly && !isDir:
		return false
	case p.glob != "":
		return doublestar.MatchUnvalidated(p.glob, path)
	case p.starred:
		return strings.HasSuffix(path, p.literal)
	}
	return path == p.literal
}

// Covers reports whether the pattern matches a file, or a folder above it.
func (p *Pattern) Covers(file string) bool {
	for end := range len(file) {
		if file[end] == '/' && p.Matches(file[:end], true) {
			return true
		}
	}
	return p.Matches(file, false)
}
