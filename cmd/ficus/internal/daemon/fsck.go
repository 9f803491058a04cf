package daemon

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"slices"

	"ficus/api"
	"ficus/api/identity"
	"ficus/cmd/ficus/internal/control"
	"ficus/physical"
	"ficus/volume/policy"
)

func (d *daemon) Fsck(request *control.FsckRequest, stream control.Control_FsckServer) error {
	var repair func(*Volume, *reporter)
	if request.GetRepair() {
		// An exchange links to the peers, mends a rebuilt replica and brings missing files.
		// Whatever a peer fails to give shows in the check that follows.
		repair = func(vol *Volume, report *reporter) { _, _ = d.sync(stream.Context(), vol, 0, report) }
	}
	return fsck(stream.Context(), d.store, d.All(), repair, stream.Send)
}

// FsckStopped is Fsck, without repairs, for when no daemon runs.
func FsckStopped(ctx context.Context, home string, send func(*control.Step) error) error {
	return withStopped(home, func(store *physical.Store, vols []*Volume) error {
		for _, vol := range vols {
			vol.backup = backup{store, vol.replica.Volume(), slog.Default()}
		}
		return fsck(ctx, store, vols, nil, send)
	})
}

// fsck fails with api.ErrDamaged if the database itself is.
func fsck(ctx context.Context, store *physical.Store, vols []*Volume, repair func(*Volume, *reporter), send func(*control.Step) error) error {
	if err := store.Verify(); err != nil {
		return err
	}
	report := newReporter(send)
	for _, vol := range vols {
		found, err := vol.replica.Check(ctx, report.progress)
		if err != nil {
			return err
		}
		before := vol.problems(found)
		after := before
		if repair != nil && len(before) > 0 && !slices.ContainsFunc(before, func(p physical.Problem) bool { return p.Unsound }) {
			repair(vol, report)
			if found, err = vol.replica.Heal(ctx, found, report.progress); err != nil {
				return err
			}
			vol.RefreshMounts()
			after = vol.problems(found)
		}
		checked := &control.Checked{Volume: vol.replica.Volume().String(), Mount: []byte(vol.dir()), Objects: found.Checked.Objects, Bytes: found.Checked.Bytes}
		checked.Mended = !vol.replica.Standing().Mending
		remains := map[physical.Problem]bool{}
		for _, p := range after {
			remains[p] = true
		}
		for _, p := range slices.Concat(slices.DeleteFunc(slices.Clone(before), func(p physical.Problem) bool { return remains[p] }), after) {
			checked.Problems = append(checked.Problems, &control.Problem{Path: []byte(p.Path), What: []byte(p.What), Unsound: p.Unsound, Repaired: !remains[p]})
		}
		report.step(&control.Step{Checked: checked})
	}
	return nil
}

// problems adds to a replica's findings what a rebuild has left undone.
func (v *Volume) problems(found *physical.Findings) []physical.Problem {
	problems, self, members := found.Problems, v.replica.Self(), v.replica.Members()
	if !v.replica.Standing().Mending {
		return problems
	}
	if grafted, _ := v.volume.WasGrafted(); v.dir() == "" && !grafted { // notes that cannot be read are a finding already
		problems = append(problems, physical.Problem{What: "it has forgotten its folder; give one with `ficus mount --volume " + v.replica.Volume().String() + " DIR`"})
	}
	switch {
	case !slices.ContainsFunc(members, func(m api.Member) bool { return m.ID == self }):
		problems = append(problems, physical.Problem{What: "it has lost its membership; `ficus join` with a new token from a peer restores it"})
	case v.hasLostPeers():
		problems = append(problems, physical.Problem{What: LostPeersMessage})
	case hasPeers(v.replica):
		problems = append(problems, physical.Problem{What: "it was rebuilt, and sends nothing until it has heard from a peer"})
	}
	return problems
}

// Rebuild makes a stopped node's database afresh from what is intact.
func Rebuild(ctx context.Context, home string, send func(*control.Step) error) (*physical.Rebuilt, error) {
	// A damaged key is for the daemon to report; the files must come back all the same.
	var key api.NodeKey
	if id, err := identity.Load(filepath.Join(home, keyFile)); err == nil {
		key = id.Key()
	} else if !errors.Is(err, api.ErrDamaged) {
		return nil, err
	}
	return physical.Rebuild(ctx, home, key, physical.Options{Placer: policy.Place}, newReporter(send).progress)
}
