// Package daemon wires a node together: its store, its mounts, its peers, and the
// control socket through which commands reach them.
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
	"sync/atomic"

	"ficus/api"
	"ficus/api/identity"
	"ficus/api/transport"
	"ficus/cmd/ficus/internal/control"
	"ficus/graft"
	"ficus/physical"
	"ficus/reconcile/mesh"
	"ficus/volume"
	"ficus/volume/policy"
)

const (
	keyFile        = "node.key"
	offlineSetting = "daemon/offline"
)

// ErrRunning says that another process has the home.
var ErrRunning = errors.New("a daemon is already running")

// Config says which node to be.
type Config struct {
	Home   string // absolute
	Name   string
	Listen string
	// Metrics is where Prometheus can read figures, or empty.
	Metrics string
	Release string
	Logger  *slog.Logger
}

// daemon is a running node, and the handler of its control socket.
type daemon struct {
	control.UnimplementedControlServer
	Config
	stop     context.CancelFunc
	store    *physical.Store
	identity *identity.Identity
	mesh     *mesh.Mesh
	grafts   *graft.Node

	node atomic.Pointer[control.NodeSettings]
	// settingsMu is held while they are changed.
	settingsMu sync.Mutex

	// onlineMu is held while the node goes offline or online. That waits for peers' calls, which need mu.
	onlineMu sync.Mutex
	// writeMu is shared by the commands that write files past the mounts. A leave takes it
	// before arranging, so that nothing is written after its proof.
	writeMu sync.RWMutex
	// arrangeMu is held while volumes are added, mounted, unmounted or dropped.
	arrangeMu sync.Mutex
	mu        sync.Mutex
	vols      []*Volume
}

// Run is the node until ctx ends or a command stops it. It calls ready once the
// volumes are mounted and commands are served. If another process has the home,
// the error is ErrRunning.
func Run(ctx context.Context, config Config, ready func()) (err error) {
	d := &daemon{Config: config}
	ctx, d.stop = context.WithCancel(ctx)
	defer d.stop()
	if err := d.open(); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.close()) }()
	if err := d.loadNode(); err != nil {
		return err
	}
	for _, replica := range d.store.Replicas() {
		if _, err := d.start(replica); err != nil {
			return fmt.Errorf("open volume %s: %w", replica.Volume(), err)
		}
	}
	// Only now can a mount show what is grafted in it.
	for _, vol := range d.All() {
		d.remount(vol)
	}
	// Only now, or a member that dials early would be turned away as a stranger.
	offline, err := d.store.Setting(offlineSetting)
	if err != nil {
		return err
	}
	d.mesh.SetOnline(offline == nil)
	defer d.runGrafts(ctx)()
	stopMetrics, err := d.serveMetrics()
	if err != nil {
		return err
	}
	defer stopMetrics()
	listener, err := control.Listen(d.Home, d.Release)
	if err != nil {
		return err
	}
	server := control.NewServer(d)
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
	if _, err := os.Stat(filepath.Join(config.Home, keyFile)); !errors.Is(err, fs.ErrNotExist) {
		return nil // its own daemon may have the port; the store's lock will tell
	}
	return transport.CheckListen(config.Listen)
}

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
	if d.identity, err = identity.Load(filepath.Join(d.Home, keyFile)); err == nil {
		d.grafts = graft.NewNode(graft.Options{Identity: d.identity, Network: network{d}, Idle: idle, Log: d.Logger})
		d.mesh, err = mesh.New(mesh.Options{
			Identity: d.identity, Name: d.Name, Listen: d.Listen, Offline: true, Multicast: !onLoopback(d.Listen), Log: d.Logger,
			Inn: d.grafts.Inn(), Strict: d.answerStrict,
		})
	}
	if err != nil {
		return errors.Join(err, d.store.Close())
	}
	return nil
}

func onLoopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	return host == "localhost" || net.ParseIP(host).IsLoopback()
}

func (d *daemon) close() error {
	// First, as pages of strict and visited files need the network.
	for _, vol := range d.All() {
		if mount := vol.mounted(); mount != nil {
			mount.WriteBack()
		}
	}
	for _, vol := range d.All() {
		vol.strict.Close()
	}
	errs := []error{d.mesh.Close()}
	for _, vol := range d.All() {
		if mount := vol.mount.Load(); mount != nil {
			errs = append(errs, mount.Detach())
		}
		vol.background.stop()
	}
	return errors.Join(append(errs, d.store.Close())...)
}

// Stop answers by ending the connection, which the command takes as a yes.
func (d *daemon) Stop(context.Context, *control.Empty) (*control.Empty, error) {
	d.stop()
	return &control.Empty{}, nil
}

func (d *daemon) SetOnline(_ context.Context, request *control.OnlineRequest) (*control.Empty, error) {
	d.onlineMu.Lock()
	defer d.onlineMu.Unlock()
	var offline []byte
	if !request.GetOnline() {
		offline = []byte{1}
	}
	if d.mesh.Online() == request.GetOnline() {
		return &control.Empty{}, nil
	}
	d.mesh.SetOnline(request.GetOnline()) // first, so that dialling overlaps the disk's work
	if err := d.store.SetSetting(offlineSetting, offline); err != nil {
		d.mesh.SetOnline(!request.GetOnline())
		return nil, err
	}
	return &control.Empty{}, nil
}
