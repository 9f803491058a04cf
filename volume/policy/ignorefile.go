package policy

import (
	"bytes"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"ficus/api"
)

const maxIgnoreFile = 1 << 20

// byteOrderMarks are tried in order, as one of UTF-32's begins like one of UTF-16's.
var byteOrderMarks = []struct {
	start string
	code  encoding.Encoding
}{
	{"\xff\xfe\x00\x00", utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)},
	{"\x00\x00\xfe\xff", utf32.UTF32(utf32.BigEndian, utf32.UseBOM)},
	{"\xff\xfe", unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)},
	{"\xfe\xff", unicode.UTF16(unicode.BigEndian, unicode.UseBOM)},
}

// ReadPatterns returns the patterns in a .gitignore, in order.
func ReadPatterns(file io.Reader) (patterns []string, err error) {
	data, err := io.ReadAll(io.LimitReader(file, maxIgnoreFile+1))
	if err != nil {
		return nil, err
	} else if len(data) > maxIgnoreFile {
		return nil, fmt.Errorf("%w: a file of patterns has at most 1 MiB", api.ErrTooBig)
	}
	for _, mark := range byteOrderMarks {
		if bytes.HasPrefix(data, []byte(mark.start)) {
			if data, err = mark.code.NewDecoder().Bytes(data); err != nil {
				return nil, err
			}
			break
		}
	}
	// Concatenated files have a byte-order mark at the start of each part.
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n", "\ufeff", "").Replace(string(data))
	for i, line := range strings.Split(text, "\n") {
		switch line = trimSpaces(line); {
		case strings.Contains(line, "\x00"):
			return nil, fmt.Errorf("line %d is %w: it has NUL bytes, as UTF-16 without a byte-order mark does; save the file as UTF-8", i+1, api.ErrInvalid)
		case strings.TrimSpace(line) == "" || line[0] == '#':
		case !utf8.ValidString(line):
			return nil, fmt.Errorf("line %d is %w: %q is in some code page; save the file as UTF-8", i+1, api.ErrInvalid, line)
		default:
			if _, err := ParsePattern(line); err != nil {
				return nil, fmt.Errorf("line %d: %w", i+1, err)
			}
			patterns = append(patterns, line)
		}
	}
	if len(patterns) == 0 {
		return nil, fmt.Errorf("%w file: it has no patterns", api.ErrInvalid)
	}
	return patterns, nil
}

// trimSpaces drops the spaces at the end, but for one that a backslash keeps.
func trimSpaces(line string) string {
	trimmed := strings.TrimRight(line, " ")
	if backslashes := len(trimmed) - len(strings.TrimRight(trimmed, `\`)); backslashes%2 == 1 && trimmed != line {
		return trimmed + " "
	}
	return trimmed
}
