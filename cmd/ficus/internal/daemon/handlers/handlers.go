// Package handlers assembles the control socket's service from the packages below it, each of
// which answers the commands on one subject. Its tests cover the decisions to drop data.
package handlers

import (
	"context"

	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/handlers/conflicts"
	"ficus/cmd/ficus/internal/daemon/handlers/fsck"
	"ficus/cmd/ficus/internal/daemon/handlers/grafts"
	"ficus/cmd/ficus/internal/daemon/handlers/history"
	"ficus/cmd/ficus/internal/daemon/handlers/members"
	"ficus/cmd/ficus/internal/daemon/handlers/mounts"
	"ficus/cmd/ficus/internal/daemon/handlers/ondemand"
	"ficus/cmd/ficus/internal/daemon/handlers/policies"
	"ficus/cmd/ficus/internal/daemon/handlers/replication"
	"ficus/cmd/ficus/internal/daemon/handlers/status"
	"ficus/cmd/ficus/internal/daemon/handlers/strictfolders"
	"ficus/cmd/ficus/internal/daemon/nodeconfig"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/reconcile/mesh"
)

type service struct {
	control.UnsafeControlServer // makes a call without a handler a compile error
	conflicts.ConflictHandler
	conflicts.ResolverHandler
	fsck.FsckHandler
	grafts.GraftHandler
	history.HistoryHandler
	members.JoinHandler
	members.LeaveHandler
	members.RetireHandler
	mounts.MountHandler
	mounts.CopyHandler
	ondemand.PinHandler
	ondemand.EvictHandler
	policies.PolicyHandler
	replication.SyncHandler
	status.StatusHandler
	strictfolders.StrictHandler

	settings *nodeconfig.Settings
	stop     func()
}

// New returns the service. Its Stop command calls stop.
func New(set *volumes.Set, peers *mesh.Mesh, settings *nodeconfig.Settings, stop func()) control.ControlServer {
	syncer := replication.SyncHandler{Volumes: set, Mesh: peers}
	grafter := grafts.GraftHandler{Volumes: set, Mesh: peers, Syncer: syncer}
	return &service{
		ConflictHandler: conflicts.ConflictHandler{Volumes: set, Mesh: peers},
		ResolverHandler: conflicts.ResolverHandler{Volumes: set},
		FsckHandler:     fsck.FsckHandler{Volumes: set, Syncer: syncer},
		GraftHandler:    grafter,
		HistoryHandler:  history.HistoryHandler{Volumes: set},
		JoinHandler:     members.JoinHandler{Volumes: set, Mesh: peers, Settings: settings, Syncer: syncer, Grafter: grafter},
		LeaveHandler:    members.LeaveHandler{Volumes: set, Mesh: peers},
		RetireHandler:   members.RetireHandler{Volumes: set, Mesh: peers},
		MountHandler:    mounts.MountHandler{Volumes: set},
		CopyHandler:     mounts.CopyHandler{Volumes: set},
		PinHandler:      ondemand.PinHandler{Volumes: set, Grafter: grafter},
		EvictHandler:    ondemand.EvictHandler{Volumes: set, Mesh: peers},
		PolicyHandler:   policies.PolicyHandler{Volumes: set, Mesh: peers},
		SyncHandler:     syncer,
		StatusHandler:   status.StatusHandler{Volumes: set, Mesh: peers},
		StrictHandler:   strictfolders.StrictHandler{Volumes: set, Mesh: peers},
		settings:        settings,
		stop:            stop,
	}
}

// Stop may close the connection before its reply is sent. The command takes that as success.
func (h *service) Stop(context.Context, *control.Empty) (*control.Empty, error) {
	h.stop()
	return &control.Empty{}, nil
}

func (h *service) SetOnline(_ context.Context, request *control.OnlineRequest) (*control.Empty, error) {
	return &control.Empty{}, h.settings.SetOnline(request.GetOnline())
}

func (h *service) SetNode(ctx context.Context, change *control.NodeSettings) (*control.NodeSettings, error) {
	return h.settings.Change(ctx, change)
}
