package lines

import (
	"bytes"
	"errors"
	"fmt"
)

// ErrBinary says that a version is not text.
var ErrBinary = errors.New("a version is binary")

// encoding is as much as must be known of a text to find its lines. All encodings
// that extend ASCII are alike in that.
type encoding struct {
	name, bom, newline string
}

var (
	plain       = encoding{"an 8-bit encoding", "", "\n"}
	utf8WithBOM = encoding{"UTF-8", "\xef\xbb\xbf", "\n"}
	// Longer byte-order marks come first, as UTF-32LE's begins with UTF-16LE's.
	encodings = []encoding{
		{"UTF-32LE", "\xff\xfe\x00\x00", "\n\x00\x00\x00"}, {"UTF-32BE", "\x00\x00\xfe\xff", "\x00\x00\x00\n"},
		{"UTF-16LE", "\xff\xfe", "\n\x00"}, {"UTF-16BE", "\xfe\xff", "\x00\n"}, utf8WithBOM,
	}
)

func (e encoding) unit() int { return len(e.newline) }

// encodeASCII encodes ASCII text.
func (e encoding) encodeASCII(text string) []byte {
	var out []byte
	for _, c := range []byte(text) {
		out = append(out, bytes.Replace([]byte(e.newline), []byte{'\n'}, []byte{c}, 1)...)
	}
	return out
}

func detect(text []byte) (encoding, error) {
	found := plain
	for _, e := range encodings {
		if bytes.HasPrefix(text, []byte(e.bom)) {
			found = e
			break
		}
	}
	if found.unit() == 1 {
		if i := bytes.IndexByte(text, 0); i == 0 || i == 1 {
			return found, fmt.Errorf("%w, or UTF-16 without a byte-order mark", ErrBinary)
		} else if i > 0 {
			return found, ErrBinary
		}
		return found, nil
	}
	for i := 0; i < len(text); i += found.unit() {
		if i+found.unit() > len(text) || len(bytes.Trim(text[i:i+found.unit()], "\x00")) == 0 {
			return found, ErrBinary
		}
	}
	return found, nil
}

// commonEncoding returns the encoding of some texts. An empty one fits any.
func commonEncoding(texts ...[]byte) (encoding, error) {
	common, first := plain, true
	for _, text := range texts {
		e, err := detect(text)
		switch {
		case err != nil:
			return e, err
		case len(text) == 0 || e == common:
		case first:
			common = e
		case e.unit() == 1 && common.unit() == 1:
			common = plain // the byte-order mark is then just part of the first line
		default:
			return e, fmt.Errorf("one version is in %s and another in %s", common.name, e.name)
		}
		first = first && len(text) == 0
	}
	return common, nil
}

// numbering gives each distinct line a number.
type numbering struct {
	encoding
	numbers map[string]line
	texts   [][]byte
}

// split returns a text's lines, each with its line end if it has one.
func (n *numbering) split(text []byte) []line {
	var lines []line
	for text = bytes.TrimPrefix(text, []byte(n.bom)); len(text) > 0; {
		end := 0
		for end < len(text) && string(text[end:end+n.unit()]) != n.newline {
			end += n.unit()
		}
		end = min(end+n.unit(), len(text))
		number, known := n.numbers[string(text[:end])]
		if !known {
			number = line(len(n.texts))
			n.numbers[string(text[:end])], n.texts = number, append(n.texts, text[:end])
		}
		lines, text = append(lines, number), text[end:]
	}
	return lines
}
