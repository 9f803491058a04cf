// Package daemon starts and stops a node: its store, volumes, mesh and control socket.
//
// The packages below it import one way. From the bottom, they are rpc and volumes;
// nodeconfig and proof; tasks; and handlers. .golangci.yml enforces that.
// Package volumes states the lock order.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"ficus/api"
	"ficus/api/identity"
	"ficus/api/transport"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon/handlers"
	"ficus/cmd/ficus/internal/daemon/nodeconfig"
	"ficus/cmd/ficus/internal/daemon/tasks"
	"ficus/cmd/ficus/internal/daemon/volumes"
	"ficus/graft"
	"ficus/logical/strict"
	"ficus/physical"
	"ficus/reconcile/mesh"
	"ficus/volume"
	"ficus/volume/policy"
)

const graftIdleVariable = "FICUS_GRAFT_IDLE"

// ErrRunning means that another process has locked the home.
var ErrRunning = errors.New("a daemon is already running")

// Config describes the node to run.
type Config struct {
	Home   string // absolute
	Name   string
	Listen string
	// Metrics is the address at which to serve Prometheus metrics, or empty.
	Metrics string
	Release string
	Logger  *slog.Logger
}

// daemon is a running node.
type daemon struct {
	Config
	store    *physical.Store
	mesh     *mesh.Mesh
	volumes  *volumes.Set
	settings *nodeconfig.Settings
}

// Run runs the node until ctx ends or a command stops it. It calls ready once the volumes
// are mounted and commands are served. If another process has the home, it returns ErrRunning.
func Run(ctx context.Context, config Config, ready func()) (err error) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	d := &daemon{Config: config}
	if err := d.open(); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.volumes.Close(d.mesh.Close), d.store.Close()) }()
	if err := d.settings.Load(); err != nil {
		return err
	}
	if err := d.volumes.Open(); err != nil {
		return err
	}
	// The volumes come first, or a member that dials early would be refused as unknown.
	if err := d.settings.RestoreOnline(); err != nil {
		return err
	}
	var graftUpdates sync.WaitGroup
	graftUpdates.Go(func() { d.volumes.Grafts.Run(ctx) })
	defer func() { stop(); graftUpdates.Wait() }()
	stopMetrics, err := d.serveMetrics()
	if err != nil {
		return err
	}
	defer stopMetrics()
	listener, err := control.Listen(d.Home, d.Release)
	if err != nil {
		return err
	}
	server := control.NewServer(handlers.New(d.volumes, d.mesh, d.settings, stop))
	served := make(chan error, 1)
	go func() { served <- server.Serve(listener) }()
	ready()
	go manageMemory(ctx)
	select {
	case err = <-served:
	case <-ctx.Done():
	}
	server.Stop()
	return err
}

// Check finds what would keep a daemon from starting, and changes nothing.
func Check(config Config) error {
	if err := volume.ValidName(config.Name); err != nil {
		return fmt.Errorf("%w; set FICUS_NAME or --name", err)
	}
	if err := physical.CheckFormat(config.Home); err != nil {
		return err
	}
	if _, err := os.Stat(filepath.Join(config.Home, nodeconfig.KeyFile)); !errors.Is(err, fs.ErrNotExist) {
		return nil // its own daemon may have the port; the store's lock will tell
	}
	return transport.CheckListen(config.Listen)
}

// graftNetwork breaks a cycle: the grafts need the mesh, and the mesh needs them to serve guests.
type graftNetwork struct{ *mesh.Mesh }

func (d *daemon) open() (err error) {
	if err := Check(d.Config); err != nil {
		return err
	}
	idle, err := graftIdle()
	if err != nil {
		return err
	}
	if d.store, err = physical.Open(d.Home, physical.Options{Log: d.Logger, Placer: policy.Place}); errors.Is(err, api.ErrBusy) {
		return fmt.Errorf("%w for %q, or an export or fsck is; `ficus stop` ends a daemon", ErrRunning, d.Home)
	} else if err != nil {
		return err
	}
	id, err := identity.Load(filepath.Join(d.Home, nodeconfig.KeyFile))
	if err != nil {
		return errors.Join(err, d.store.Close())
	}
	network := &graftNetwork{}
	d.volumes = &volumes.Set{
		Home: d.Home, Name: d.Name, Identity: id, Store: d.store, Measure: d.Metrics != "", Logger: d.Logger,
		Grafts:        graft.NewNode(graft.Options{Identity: id, Network: network, Idle: idle, Log: d.Logger}),
		StrictNetwork: func(volume api.VolumeID) strict.Network { return mesh.StrictNetwork{Mesh: d.mesh, Volume: volume} },
		NewTasks:      func(vol *volumes.Volume) volumes.Tasks { return tasks.New(vol, d.mesh, d.settings, d.Logger) },
	}
	d.mesh, err = mesh.New(mesh.Options{
		Identity: id, Name: d.Name, Listen: d.Listen, Offline: true, Multicast: !onLoopback(d.Listen), Log: d.Logger,
		Inn: d.volumes.Grafts.GuestServer(), Strict: d.volumes.AnswerStrict,
	})
	if err != nil {
		return errors.Join(err, d.store.Close())
	}
	network.Mesh, d.volumes.Mesh = d.mesh, d.mesh
	d.settings = &nodeconfig.Settings{Volumes: d.volumes, Mesh: d.mesh}
	return nil
}

func onLoopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	return host == "localhost" || net.ParseIP(host).IsLoopback()
}

func graftIdle() (time.Duration, error) {
	text := os.Getenv(graftIdleVariable)
	if text == "" {
		return graft.DefaultIdle, nil
	}
	idle, err := time.ParseDuration(text)
	if err != nil || idle <= 0 {
		return 0, fmt.Errorf("%s is %q, and must be a time such as 2m", graftIdleVariable, text)
	}
	return idle, nil
}
