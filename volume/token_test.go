package volume

import (
	"encoding/base64"
	"encoding/hex"
	"reflect"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"ficus/api"
)

func TestTokenSurvivesPasting(t *testing.T) {
	token := found().invite(true)
	text := token.encode()
	if !regexp.MustCompile(`^ficus1_[a-z2-7]+$`).MatchString(text) {
		t.Errorf("%q is not one plain word", text)
	}
	for _, pasted := range []string{text, text + "\r\n", " '" + text + "' ", "“" + text + "”"} {
		if parsed, err := ParseToken(pasted); err != nil || !reflect.DeepEqual(parsed, token) {
			t.Errorf("ParseToken(%q) = %+v, %v", pasted, parsed, err)
		}
	}
}

func TestEveryMangledTokenIsRefused(t *testing.T) {
	text := found().invite(false).encode()
	mangled := []string{text + "a", text + text, strings.Repeat("a", 1<<20)}
	for i := range text {
		mangled = append(mangled, text[:i], text[:i]+text[i+1:], text[:i]+string(text[i]^1)+text[i+1:])
	}
	for _, bad := range mangled {
		_, err := ParseToken(bad)
		wantErr(t, bad, err, api.ErrInvalid)
	}
	if _, err := ParseToken("ficus2" + text[6:]); err == nil || !strings.Contains(err.Error(), "version") {
		t.Errorf("a later version gives %v", err)
	}
}

func TestTokenWorksOnceAndExpires(t *testing.T) {
	a := found()
	token := a.invite(false)
	stored := string(must(a.Setting(invitationsSetting)))
	if strings.Contains(stored, hex.EncodeToString(token.Secret[:])) || strings.Contains(stored, base64.RawStdEncoding.EncodeToString(token.Secret[:15])) {
		t.Error("the secret is stored")
	}
	_, err := a.redeem(token, newKey(), "b", noon.Add(DefaultLifetime+time.Second))
	wantErr(t, "late", err, ErrExpiredToken)
	_, err = a.redeem(found().invite(false), newKey(), "b", noon)
	wantErr(t, "foreign", err, ErrUnknownToken)
	_, err = a.redeem(token, newKey(), "a/b", noon)
	wantErr(t, "with a bad name", err, api.ErrInvalid)

	var admitted atomic.Int32
	var all sync.WaitGroup
	for range 8 {
		all.Go(func() {
			if _, err := a.redeem(token, newKey(), "b", noon); err == nil {
				admitted.Add(1)
			} else {
				wantErr(t, "again", err, ErrUsedToken)
			}
		})
	}
	all.Wait()
	if admitted.Load() != 1 || len(a.Members()) != 2 {
		t.Errorf("%d were admitted, and there are %d members", admitted.Load(), len(a.Members()))
	}
}

func TestEditingATokenGivesNoRightToWrite(t *testing.T) {
	a, id := found(), newKey()
	token := a.invite(true)
	token.ReadOnly = false
	if admission := must(Accept(token, id.Key(), must(a.redeem(token, id, "b", noon)))); !admission.ReadOnly {
		t.Error("the new member may write")
	}
}

func TestRetiredMemberAdmitsNobody(t *testing.T) {
	a := found()
	token := a.invite(false)
	wantErr(t, "retire", Retire(a, a.Self()), nil)
	_, err := a.redeem(token, newKey(), "b", noon)
	wantErr(t, "redeem", err, api.ErrRetired)
	_, err = Invite(a, a.id, InviteOptions{Addresses: somewhere})
	wantErr(t, "invite", err, api.ErrRetired)
}

func FuzzParseToken(f *testing.F) {
	f.Add(Token{Addresses: somewhere}.encode())
	f.Add("'ficus1_aaaaaaaa'\n")
	f.Fuzz(func(t *testing.T, text string) {
		token, err := ParseToken(text)
		if err != nil {
			wantErr(t, text, err, api.ErrInvalid)
		} else if !strings.Contains(text, token.encode()) || ValidAddresses(token.Addresses) != nil {
			t.Errorf("%q parses as %+v", text, token)
		}
	})
}

func FuzzAdmit(f *testing.F) {
	a := found()
	guest := a.admit(newKey(), "b", false).admit(newKey(), "c", false)
	chain := must(Credentials(guest))
	f.Add(chain[1], chain[2])
	f.Fuzz(func(t *testing.T, middle, last []byte) {
		member, err := Admit(a, guest.id.Key(), Chain{chain[0], middle, last})
		if err == nil && string(member.Admission) != string(chain[2]) {
			t.Errorf("admitted %+v", member)
		}
	})
}
