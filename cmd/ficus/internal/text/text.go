// Package text prepares counts, lists and file content for people to read.
package text

import (
	"bytes"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"golang.org/x/text/encoding/unicode"
)

// Readable decodes UTF-16, and reports false for binary content.
func Readable(content []byte) (string, bool) {
	if bytes.HasPrefix(content, []byte{0xff, 0xfe}) || bytes.HasPrefix(content, []byte{0xfe, 0xff}) {
		if decoded, err := unicode.UTF16(unicode.LittleEndian, unicode.ExpectBOM).NewDecoder().Bytes(content); err == nil {
			content = decoded
		}
	}
	return string(content), !bytes.Contains(content, []byte{0})
}

// Count gives "1 file" or "2,000 files".
func Count[N int | int64 | uint64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(int64(n)) + " " + noun
}

// MaxListed is how many paths List names.
const MaxListed = 3

// List quotes the first few of some paths.
func List[Path string | []byte](paths []Path) string {
	var quoted []string
	for _, path := range paths[:min(len(paths), MaxListed)] {
		quoted = append(quoted, strconv.Quote(string(path)))
	}
	if len(paths) > MaxListed {
		quoted = append(quoted, "and more")
	}
	return strings.Join(quoted, ", ")
}
