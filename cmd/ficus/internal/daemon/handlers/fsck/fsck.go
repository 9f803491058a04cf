// Package fsck checks and repairs a node's store, with or without a running daemon.
package fsck

import (
	"context"
	"errors"
	"path/filepath"
	"slices"

	"ficus/api"
	"ficus/api/identity"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/handlers/replication"
	"ficus/cmd/ficus/internal/daemon/nodeconfig"
	"ficus/cmd/ficus/internal/daemon/rpc"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/physical"
	"ficus/volume/policy"
)

// FsckHandler answers `ficus fsck`.
type FsckHandler struct {
	Volumes *volumes.Set
	Syncer  replication.SyncHandler
}

func (h FsckHandler) Fsck(request *control.FsckRequest, stream control.Control_FsckServer) error {
	var repair func(*volumes.Volume, *rpc.Reporter)
	if request.GetRepair() {
		// A sync connects the peers, brings a rebuilt replica up to date, and fetches missing files.
		// Whatever a peer fails to give shows in the check that follows.
		repair = func(vol *volumes.Volume, report *rpc.Reporter) {
			_, _ = h.Syncer.SyncVolume(stream.Context(), vol, 0, report)
		}
	}
	return check(stream.Context(), h.Volumes.Store, h.Volumes.All(), repair, stream.Send)
}

// CheckStopped is Fsck, without repairs, for when no daemon runs.
func CheckStopped(ctx context.Context, home string, send func(*control.Step) error) error {
	return volumes.WithStopped(home, func(store *physical.Store, vols volumes.List) error { return check(ctx, store, vols, nil, send) })
}

// check fails with api.ErrDamaged if the database itself is damaged.
func check(ctx context.Context, store *physical.Store, vols volumes.List, repair func(*volumes.Volume, *rpc.Reporter), send func(*control.Step) error) error {
	if err := store.Verify(); err != nil {
		return err
	}
	report := rpc.NewReporter(send)
	for _, vol := range vols {
		found, err := vol.Replica.Check(ctx, report.Progress)
		if err != nil {
			return err
		}
		before := problems(vol, found)
		after := before
		if repair != nil && len(before) > 0 && !slices.ContainsFunc(before, func(p physical.Problem) bool { return p.Unsound }) {
			repair(vol, report)
			if found, err = vol.Replica.Heal(ctx, found, report.Progress); err != nil {
				return err
			}
			vol.RefreshMounts()
			after = problems(vol, found)
		}
		checked := &control.Checked{Volume: vol.Replica.Volume().String(), Mount: []byte(vol.MountDir()), Objects: found.Checked.Objects, Bytes: found.Checked.Bytes}
		checked.Mended = !vol.Replica.Status().NeedsResync
		remains := map[physical.Problem]bool{}
		for _, p := range after {
			remains[p] = true
		}
		for _, p := range slices.Concat(slices.DeleteFunc(slices.Clone(before), func(p physical.Problem) bool { return remains[p] }), after) {
			checked.Problems = append(checked.Problems, &control.Problem{Path: []byte(p.Path), What: []byte(p.What), Unsound: p.Unsound, Repaired: !remains[p]})
		}
		report.Step(&control.Step{Checked: checked})
	}
	return nil
}

// problems adds to a replica's findings what a rebuild has left undone.
func problems(v *volumes.Volume, found *physical.Findings) []physical.Problem {
	problems, self, members := found.Problems, v.Replica.Self(), v.Replica.Members()
	if !v.Replica.Status().NeedsResync {
		return problems
	}
	if grafted, _ := v.Graft.WasGrafted(); v.MountDir() == "" && !grafted { // notes that cannot be read are a finding already
		problems = append(problems, physical.Problem{What: "it has forgotten its folder; give one with `ficus mount --volume " + v.Replica.Volume().String() + " DIR`"})
	}
	switch {
	case !slices.ContainsFunc(members, func(m api.Member) bool { return m.ID == self }):
		problems = append(problems, physical.Problem{What: "it has lost its membership; `ficus join` with a new token from a peer restores it"})
	case v.HasLostPeers():
		problems = append(problems, physical.Problem{What: volumes.LostPeersMessage})
	case v.HasPeers():
		problems = append(problems, physical.Problem{What: "it was rebuilt, and sends nothing until it has heard from a peer"})
	}
	return problems
}

// Rebuild recreates a stopped node's database from what is intact.
func Rebuild(ctx context.Context, home string, send func(*control.Step) error) (*physical.Rebuilt, error) {
	// A damaged key is for the daemon to report; the files must come back all the same.
	var key api.NodeKey
	if id, err := identity.Load(filepath.Join(home, nodeconfig.KeyFile)); err == nil {
		key = id.Key()
	} else if !errors.Is(err, api.ErrDamaged) {
		return nil, err
	}
	return physical.Rebuild(ctx, home, key, physical.Options{Placer: policy.Place}, rpc.NewReporter(send).Progress)
}
