package resolve

import (
	"bytes"
	"encoding/gob"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/kballard/go-shellquote"

	"ficus/api"
	"ficus/volume/policy"
)

// rulesSetting never leaves the node, so no peer can make it run a command.
const rulesSetting = "resolve/rules"

const maxRules = 1000

// The resolvers that need no command.
const (
	ByMerge = "merge"
	ByUnion = "union"
)

// Rule says how to resolve the conflicts that match a pattern below a folder.
type Rule struct {
	Dir     string // from the root
	Pattern string // as in .gitignore
	// With is ByMerge, ByUnion or a command line.
	With string
}

// matches reports whether the rule is for a file, or for a folder above it.
func (r Rule) matches(file string) bool {
	file, inside := strings.CutPrefix("/"+file, path.Clean("/"+r.Dir))
	if !inside || r.Dir != "" && !strings.HasPrefix(file, "/") {
		return false
	}
	pattern, err := policy.ParsePattern(r.Pattern)
	return err == nil && pattern.Covers(strings.TrimPrefix(file, "/"))
}

// Check says what is wrong with a rule, if anything.
func (r Rule) Check() error {
	if pattern, err := policy.ParsePattern(r.Pattern); err != nil || pattern.Negated {
		return fmt.Errorf("%w pattern %q; write it as in .gitignore, such as *.md or logs/, without negation", api.ErrInvalid, r.Pattern)
	}
	if words, err := shellquote.Split(r.With); err != nil || len(words) == 0 {
		return errors.Join(fmt.Errorf("%w resolver %q; give merge, union or a command", api.ErrInvalid, r.With), err)
	}
	return nil
}

// Rules returns this node's rules. Of those that match a file, the last counts.
func (r *Resolver) Rules() (rules []Rule, err error) {
	value, err := r.Replica.Setting(rulesSetting)
	if err == nil && value != nil {
		err = gob.NewDecoder(bytes.NewReader(value)).Decode(&rules)
	}
	return rules, err
}

// SetRule adds a rule, in place of any for the same folder and pattern. If rule.With is empty
// it only removes the old rule, and fails with api.ErrNotFound if there is none.
func (r *Resolver) SetRule(rule Rule) error {
	rules, err := r.Rules()
	if err != nil {
		return err
	}
	before := len(rules)
	rules = slices.DeleteFunc(rules, func(old Rule) bool { return old.Dir == rule.Dir && old.Pattern == rule.Pattern })
	switch {
	case rule.With == "" && len(rules) == before:
		return api.ErrNotFound
	case rule.With != "" && len(rules) >= maxRules:
		return fmt.Errorf("%w: a volume has at most %d resolvers", api.ErrTooBig, maxRules)
	case rule.With != "":
		if err := rule.Check(); err != nil {
			return err
		}
		rules = append(rules, rule)
	}
	var value bytes.Buffer
	if err := gob.NewEncoder(&value).Encode(rules); err != nil {
		return err
	}
	return r.Replica.SetSetting(rulesSetting, value.Bytes())
}
