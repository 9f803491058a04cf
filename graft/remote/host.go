package remote

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"

	"ficus/api"
	"ficus/api/transport"
	"ficus/api/transport/peerpb"
)

// Credential is a node's chain of admissions to one volume.
type Credential struct {
	Volume api.VolumeID
	Chain  [][]byte
}

// Authorizer decides who uses a node's volumes.
type Authorizer interface {
	// Admit gives the holder of key guest access to a volume, or says why not.
	Admit(volume api.VolumeID, key api.NodeKey, credentials []Credential) (*Grant, error)
	// Enlist returns a token that makes the holder of key a member.
	Enlist(volume api.VolumeID, key api.NodeKey, credentials []Credential) (string, error)
}

// Grant is one guest's access to one volume.
type Grant struct {
	Files api.Files
	// Chain proves that the host is a member of the volume.
	Chain [][]byte
	// ReadOnly says that the guest may not write. Lesser says that it may, but the host may not.
	ReadOnly, Lesser bool
	// Check is asked before every call. An error ends the visit.
	Check func() error
	// Over is closed when the volume is taken away.
	Over <-chan struct{}
}

// errOver is what a call gets that comes after the end of its visit.
var errOver = transport.Refuse(fmt.Errorf("%w: the visit is over", api.ErrUnreachable))

// Host is a transport.GuestServer.
type Host struct {
	authorizer Authorizer
	log        *slog.Logger

	mu     sync.Mutex
	last   uint64
	visits map[uint64]*visit
	counts map[api.NodeKey]int
}

// NewHost serves the guests that authorizer admits.
func NewHost(authorizer Authorizer, log *slog.Logger) *Host {
	return &Host{authorizer: authorizer, log: log, visits: map[uint64]*visit{}, counts: map[api.NodeKey]int{}}
}

// maxCredentials bounds the signatures that an unknown node can make the host check.
const maxCredentials = 16

func decodeRequest(e *transport.GuestRequest) (volume api.VolumeID, credentials []Credential, err error) {
	var d decoder
	d.require(len(e.GetVolume()) == len(volume) && len(e.GetPasses()) <= maxCredentials, "request")
	copy(volume[:], e.GetVolume())
	for _, p := range e.GetPasses() {
		credential := Credential{Chain: p.GetChain()}
		copy(credential.Volume[:], p.GetVolume())
		credentials = append(credentials, credential)
	}
	return volume, credentials, d.Err
}

// Enlist implements transport.GuestServer.
func (h *Host) Enlist(link *transport.Link, request *transport.GuestRequest) (string, error) {
	volume, credentials, err := decodeRequest(request)
	if err != nil {
		return "", err
	}
	return h.authorizer.Enlist(volume, link.Key(), credentials)
}

// Visit implements transport.GuestServer. However it ends, the guest's files are closed, which
// seals all that was written to them.
func (h *Host) Visit(ctx context.Context, link *transport.Link, request *transport.GuestRequest, send func(*peerpb.News) error) error {
	volume, credentials, err := decodeRequest(request)
	if err != nil {
		return err
	}
	grant, err := h.authorizer.Admit(volume, link.Key(), credentials)
	if err != nil {
		return err
	}
	v := &visit{Grant: grant, link: link, wake: make(chan struct{}, 1), open: map[uint64]api.File{}}
	ctx, v.end = context.WithCancelCause(ctx)
	defer v.end(nil)
	id, err := h.register(v)
	if err != nil {
		return err
	}
	defer h.unregister(id, v)
	defer link.Hold()()
	defer grant.Files.Watch(v.queue)()

	err = send(&peerpb.News{Welcome: &peerpb.Welcome{Visit: id, Chain: grant.Chain, Lesser: grant.Lesser}})
	for err == nil {
		select {
		case <-ctx.Done():
			err = context.Cause(ctx)
		case <-grant.Over:
			err = errOver
		case <-v.wake:
			err = v.sendChanges(send)
		}
	}
	return err
}

func (h *Host) register(v *visit) (uint64, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.counts[v.link.Key()] >= MaxVisits {
		return 0, fmt.Errorf("%w: a node may use %d volumes of one host at a time", api.ErrTooManyOpen, MaxVisits)
	}
	h.last++
	h.counts[v.link.Key()]++
	h.visits[h.last] = v
	return h.last, nil
}

func (h *Host) unregister(id uint64, v *visit) {
	h.mu.Lock()
	delete(h.visits, id)
	if h.counts[v.link.Key()]--; h.counts[v.link.Key()] == 0 {
		delete(h.counts, v.link.Key())
	}
	h.mu.Unlock()
	if err := v.closeAll(); err != nil && !errors.Is(err, api.ErrClosed) {
		h.log.Warn("cannot seal a guest's files yet", "error", err)
	}
}

// Operate implements transport.GuestServer.
func (h *Host) Operate(link *transport.Link, call *peerpb.FileCall) (*peerpb.FileReply, error) {
	h.mu.Lock()
	v := h.visits[call.GetVisit()]
	h.mu.Unlock()
	if v == nil || v.link != link {
		return nil, errOver
	}
	if err := v.recheck(); err != nil {
		return nil, err
	}
	return v.operate(call)
}

// Review ends the visits of guests who are no longer authorized.
func (h *Host) Review() {
	h.mu.Lock()
	visits := slices.Collect(maps.Values(h.visits))
	h.mu.Unlock()
	for _, v := range visits {
		_ = v.recheck() // the guest is told
	}
}
