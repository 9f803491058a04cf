package sim

import (
	"errors"
	"fmt"
	"path"
	"slices"

	"ficus/api"
)

// resolve takes "take TOKEN", "both", "delete" or "replace TOKEN".
func (op *operation) resolve(e *entry, args []string) {
	resolution := api.Resolution{Seen: e.seen}
	var kept []string
	switch args[0] {
	case "take":
		i := slices.IndexFunc(e.siblings, func(s sibling) bool { return s.token == args[1] })
		if i < 0 {
			return
		}
		resolution.Version, kept = e.siblings[i].Stamp, args[1:]
	case "both":
		resolution.Action, kept = api.KeepBoth, e.tokens()
	case "delete":
		resolution.Action = api.Delete
	case "replace":
		if !slices.ContainsFunc(e.siblings, func(s sibling) bool { return s.Target == "" }) {
			return
		}
		content := op.Content(api.Ref{})
		defer content.Close()
		resolution.Action, resolution.Data, kept = api.Replace, op.world.store(content, args[1]), args[1:]
	}
	if args[0] != "replace" && slices.ContainsFunc(e.siblings, func(s sibling) bool { return slices.Contains(kept, s.token) && !op.stores(s.Data) }) {
		if err := op.Resolve(e.at, resolution); *op.spare < ample && errors.Is(err, api.ErrNoSpace) {
			op.refuse(err, err)
		} else {
			op.refuse(err, api.ErrAbsent)
		}
		return
	}
	op.destroys = e.tokens()
	for _, token := range kept {
		op.writes = append(op.writes, write{token, fmt.Sprint(e.seen)})
	}
	// The sides' other names follow the resolution, or lose a side.
	op.touch(e)
	for _, other := range op.view.entries {
		if slices.Contains(op.touches, other.ID) && !other.isDir() {
			op.loose = append(op.loose, other.path)
		}
	}
	err := op.Resolve(e.at, resolution)
	after := op.observe()
	for _, added := range after.entries {
		if args[0] == "both" && op.view.byPath[added.path] == nil && path.Dir(added.path) == path.Dir(e.path) {
			op.free = append(op.free, added.path)
		}
	}
	result := after.byPath[e.path]
	if kept == nil {
		delete(op.want, e.path)
		op.loose = slices.DeleteFunc(op.loose, func(p string) bool { return p == e.path })
	} else if err == nil && (result == nil || result.conflict != "" || !slices.Contains(kept, result.token)) {
		fail(jump, "%s resolved %s, and shows %+v", op.name, e.path, result)
	}
	op.commit(err)
}
