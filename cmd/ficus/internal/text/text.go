// Package text tells a file's text from its other content, for showing it to people.
package text

import (
	"bytes"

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
