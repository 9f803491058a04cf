package volume

import (
	"encoding/base32"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"strings"

	"ficus/api"
)

const (
	tokenPrefix  = "ficus"
	tokenVersion = "1"
	maxToken     = 8 << 10
)

var tokenEncoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

// Secret proves to an inviter that its bearer was handed the token.
type Secret [16]byte

// Token is an invitation, as the invited node sees it.
type Token struct {
	Volume    api.VolumeID
	Inviter   api.NodeKey
	Secret    Secret
	ReadOnly  bool // for information: the inviter's own record decides
	Addresses []string
}

// tokenHead is the fixed part; the addresses and a checksum follow it.
type tokenHead struct {
	Volume   api.VolumeID
	Inviter  api.NodeKey
	Secret   Secret
	ReadOnly bool
}

func (t Token) encode() string {
	// Append fails only for a type of no fixed size.
	data, _ := binary.Append(nil, binary.BigEndian, tokenHead{t.Volume, t.Inviter, t.Secret, t.ReadOnly})
	data = append(data, strings.Join(t.Addresses, "\n")...)
	data = binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data))
	return tokenPrefix + tokenVersion + "_" + tokenEncoding.EncodeToString(data)
}

// ParseToken reads what Invite returned. Space and quotes around it are ignored.
func ParseToken(text string) (Token, error) {
	if len(text) > maxToken {
		return Token{}, badToken("it is longer than any that `ficus invite` prints")
	}
	text = strings.Trim(text, " \t\r\n\u00a0\ufeff\"'`‘’“”")
	label, body, separated := strings.Cut(text, "_")
	version, labelled := strings.CutPrefix(label, tokenPrefix)
	if !separated || !labelled || version == "" || strings.Trim(version, "0123456789") != "" {
		return Token{}, badToken("it should start with " + tokenPrefix + tokenVersion + "_; copy the whole line that `ficus invite` prints")
	}
	if version != tokenVersion {
		return Token{}, badToken("it was made by another version of Ficus; run the same version on both nodes")
	}
	mangled := badToken("it was changed or cut short; copy the whole line that `ficus invite` prints")
	data, err := tokenEncoding.DecodeString(body)
	if err != nil || len(data) < crc32.Size {
		return Token{}, mangled
	}
	data = data[:len(data)-crc32.Size]
	var head tokenHead
	size, err := binary.Decode(data, binary.BigEndian, &head)
	if err != nil {
		return Token{}, mangled
	}
	token := Token{head.Volume, head.Inviter, head.Secret, head.ReadOnly, strings.Split(string(data[size:]), "\n")}
	// Encoding it again checks the checksum, and the spare bits of the last letter.
	if token.encode() != text || ValidAddresses(token.Addresses) != nil {
		return Token{}, mangled
	}
	return token, nil
}

func badToken(why string) error { return fmt.Errorf("%w token: %s", api.ErrInvalid, why) }
