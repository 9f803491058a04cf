package daemon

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
)

// handlers is the control socket's service. Each embedded type answers a few related calls.
type handlers struct {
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

func (d *daemon) newHandlers(stop func()) control.ControlServer {
	syncer := replication.SyncHandler{Volumes: d.volumes, Mesh: d.mesh}
	grafter := grafts.GraftHandler{Volumes: d.volumes, Mesh: d.mesh, Syncer: syncer}
	return &handlers{
		ConflictHandler: conflicts.ConflictHandler{Volumes: d.volumes, Mesh: d.mesh},
		ResolverHandler: conflicts.ResolverHandler{Volumes: d.volumes},
		FsckHandler:     fsck.FsckHandler{Volumes: d.volumes, Syncer: syncer},
		GraftHandler:    grafter,
		HistoryHandler:  history.HistoryHandler{Volumes: d.volumes},
		JoinHandler:     members.JoinHandler{Volumes: d.volumes, Mesh: d.mesh, Settings: d.settings, Syncer: syncer, Grafter: grafter},
		LeaveHandler:    members.LeaveHandler{Volumes: d.volumes, Mesh: d.mesh},
		RetireHandler:   members.RetireHandler{Volumes: d.volumes, Mesh: d.mesh},
		MountHandler:    mounts.MountHandler{Volumes: d.volumes},
		CopyHandler:     mounts.CopyHandler{Volumes: d.volumes},
		PinHandler:      ondemand.PinHandler{Volumes: d.volumes, Grafter: grafter},
		EvictHandler:    ondemand.EvictHandler{Volumes: d.volumes, Mesh: d.mesh},
		PolicyHandler:   policies.PolicyHandler{Volumes: d.volumes, Mesh: d.mesh},
		SyncHandler:     syncer,
		StatusHandler:   status.StatusHandler{Volumes: d.volumes, Mesh: d.mesh},
		StrictHandler:   strictfolders.StrictHandler{Volumes: d.volumes, Mesh: d.mesh},
		settings:        d.settings,
		stop:            stop,
	}
}

// Stop may close the connection before its reply is sent. The command takes that as success.
func (h *handlers) Stop(context.Context, *control.Empty) (*control.Empty, error) {
	h.stop()
	return &control.Empty{}, nil
}

func (h *handlers) SetOnline(_ context.Context, request *control.OnlineRequest) (*control.Empty, error) {
	return &control.Empty{}, h.settings.SetOnline(request.GetOnline())
}

func (h *handlers) SetNode(ctx context.Context, change *control.NodeSettings) (*control.NodeSettings, error) {
	return h.settings.Change(ctx, change)
}
