package sim

import (
	"errors"
	"maps"
	"path"
	"slices"
	"strconv"

	"ficus/api"
)

func (n *node) fileStep(verb string, args []string) bool {
	switch verb {
	case "save":
		n.do("write", []string{args[0] + ".tmp", args[1]})
		n.do("mv", []string{args[0] + ".tmp", args[0]})
	case "vim":
		n.do("mv", []string{args[0], args[0] + "~"})
		n.do("write", args)
		n.do("rm", []string{args[0] + "~"})
	case "rm-r":
		for _, e := range slices.Backward(n.view.entries) {
			if within(e.path, args[0]) && e.isDir() {
				n.do("rmdir", []string{e.path})
			} else if within(e.path, args[0]) {
				n.do("rm", []string{e.path})
			}
		}
	case "write", "mkdir", "symlink", "graft", "ln", "rm", "rmdir", "mv", "swap", "chmod", "xattr", "resolve":
		if n.flush(); n.writable() {
			(&operation{node: n, want: n.view.looks()}).perform(verb, args)
		}
	default:
		return false
	}
	return true
}

// place returns where a path is, if its folder exists, and notes the work there.
func (op *operation) place(p string) (api.Place, bool) {
	dir := op.view.byPath[path.Dir(p)]
	if dir == nil || !dir.isDir() || p == "." {
		return api.Place{}, false
	}
	for above := dir; above.path != "."; above = op.view.byPath[path.Dir(above.path)] {
		op.touches = append(op.touches, above.ID)
	}
	return api.Place{Parent: dir.ID, Name: path.Base(p)}, true
}

func (op *operation) perform(verb string, args []string) {
	p, e := args[0], op.view.byPath[args[0]]
	at, possible := op.place(p)
	switch {
	case e != nil && (verb == "chmod" || verb == "xattr"):
		op.touches = nil
		op.changeAttrs(e, verb, args[1])
	case !possible || verb == "graft" && op.view.byPath[path.Dir(p)].local:
	case e == nil && (verb == "write" || verb == "mkdir" || verb == "symlink" || verb == "graft"):
		op.create(verb, at, args)
	case e == nil:
	case verb == "write" && e.Kind == api.KindFile:
		h := op.open(e)
		op.handles[""] = h
		h.writeUnsealed(args[1])
		op.close("")
	case verb == "rm" && !e.isDir():
		op.giveUp(e)
		op.paused = op.paused || len(e.siblings) > 1
		op.commit(op.Unlink(at))
	case verb == "rmdir" && e.isDir() && len(op.view.children(e)) > 0:
		op.refuse(op.Rmdir(at), api.ErrNotEmpty)
	case verb == "rmdir" && e.isDir():
		op.giveUp(e)
		op.commit(op.Rmdir(at))
	case verb == "ln" && !e.isDir() && e.Kind != api.KindGraft && op.view.byPath[args[1]] == nil:
		if to, possible := op.place(args[1]); possible {
			op.want[args[1]], op.touches = op.want[p], append(op.touches, e.ID)
			if _, err := op.Link(e.ID, to); errors.Is(err, api.ErrCrossVolume) && (op.Placement() != nil || op.Status().Locals > 0) {
				delete(op.want, args[1])
				op.refuse(err, err)
			} else {
				op.commit(err)
			}
		}
	case verb == "mv" || verb == "swap":
		op.rename(e, args[1], verb == "swap")
	case verb == "resolve" && e.conflict != "":
		op.resolve(e, args[1:])
	}
}

func (op *operation) create(verb string, at api.Place, args []string) {
	spec := api.Spec{Kind: api.KindDir, Mode: 0o755}
	if verb != "mkdir" {
		spec.Kind, op.writes = api.KindFile, []write{{token: args[1]}}
	}
	if verb == "write" {
		op.world.ref(args[1])
		op.creates = true
		file, _, err := op.CreateFile(at, spec)
		check(err)
		must(file.WriteAt(bytesOf(args[1]), 0))
		op.want[args[0]] = look{spec.Kind, spec.Mode, args[1], ""}
		op.commit(file.Close())
		return
	}
	if kind, found := map[string]api.Kind{"symlink": api.KindSymlink, "graft": api.KindGraft}[verb]; found {
		spec.Kind, spec.Target = kind, args[1]
	}
	stat, err := op.Create(at, spec)
	if op.want[args[0]] = (look{spec.Kind, spec.Mode, spec.Target, ""}); verb == "mkdir" {
		op.makes = stat.ID
	}
	op.commit(err)
}

// alter changes the look of every name of an object.
func (op *operation) alter(id api.ObjectID, change func(*look)) {
	for _, e := range op.view.entries {
		if look := op.want[e.path]; e.ID == id {
			change(&look)
			op.want[e.path] = look
		}
	}
}

func (op *operation) changeAttrs(e *entry, verb, value string) {
	switch {
	case verb == "chmod":
		mode := api.Mode(must(strconv.ParseUint(value, 8, 32)))
		op.alter(e.ID, func(l *look) { l.mode = mode })
		_, err := op.SetAttr(e.ID, api.AttrChange{Mode: &mode})
		op.commit(err)
	case value != "-":
		op.alter(e.ID, func(l *look) { l.xattr = value })
		op.commit(op.SetXattr(e.ID, xattrName, []byte(value), api.XattrAny))
	case e.xattr != "":
		op.alter(e.ID, func(l *look) { l.xattr = "" })
		op.commit(op.RemoveXattr(e.ID, xattrName))
	}
}

// giveUp notes that an entry's name is removed or replaced.
func (op *operation) giveUp(e *entry) {
	delete(op.want, e.path)
	switch {
	case e.local && e.isDir():
	case e.isDir():
		op.removes = e.ID
	case e.Links > 1:
		op.unlinks = append(op.unlinks, e.token)
	default:
		op.destroys = append(op.destroys, e.token)
		for _, h := range op.handles {
			h.unlinked = h.unlinked || h.on(e)
		}
	}
}

func (op *operation) rename(e *entry, to string, swap bool) {
	target := op.view.byPath[to]
	at, possible := op.place(to)
	mode := api.RenameReplace
	if swap {
		mode = api.RenameExchange
	}
	if !possible || swap && target == nil || e.path == orphanage || to == orphanage {
		return
	}
	err := op.Rename(e.at, at, mode)
	switch {
	case errors.Is(err, api.ErrCrossVolume) && (op.Placement() != nil || op.Status().Locals > 0):
		op.refuse(err, err)
	case target != nil && target.ID == e.ID:
		op.refuse(err, nil)
	case within(to, e.path) || swap && within(e.path, to):
		op.refuse(err, api.ErrInvalid)
	case target != nil && !swap && target.isDir() && !e.isDir():
		op.refuse(err, api.ErrIsDir)
	case target != nil && !swap && e.isDir() && !target.isDir():
		op.refuse(err, api.ErrNotDir)
	case target != nil && !swap && len(op.view.children(target)) > 0:
		op.refuse(err, api.ErrNotEmpty)
	default:
		moved := op.want.cut(e.path, to)
		op.moves = e.ID
		// To become local is to be removed, which spares the other sides after a pause.
		op.paused = op.paused || len(e.siblings) > 1 && op.IsLocal(e.ID)
		if op.touch(e); swap {
			op.touch(target)
			maps.Copy(op.want, op.want.cut(to, e.path))
		} else if target != nil {
			op.giveUp(target)
		}
		maps.Copy(op.want, moved)
		op.commit(err)
	}
}

func (op *operation) touch(e *entry) {
	op.touches = append(op.touches, e.ID)
	for _, s := range e.siblings {
		op.touches = append(op.touches, s.object)
	}
}
