// Package transport carries calls between nodes: gRPC over mutual TLS, on links that work both
// ways whichever side dialled. It authenticates keys and enforces limits; its Handler decides
// what a key may do. See docs/internals/network.md.
package transport

import (
	"context"

	"ficus/api"
	"ficus/vv"
)

// Handler answers the calls that arrive on links.
type Handler interface {
	Hello(link *Link, greeting Greeting) (Greeting, error)
	// Redeem returns the new member's chain of admissions.
	Redeem(link *Link, request JoinRequest) ([][]byte, error)
	// Serve runs call if the other end of link is authorized for route. It may cancel the
	// context that it passes on, to abort the call.
	Serve(ctx context.Context, link *Link, route Route, call func(context.Context, Host) error) error
}

// Host is a replica, as one admitted caller may use it.
type Host interface {
	api.Peer
	Seal() error
	Notify(notice Notice)
	// PullBack pulls from the caller. With rush, it also fetches the content that policies
	// would leave for later.
	PullBack(ctx context.Context, rush bool, progress func(api.Progress)) (api.Outcome, error)
	RetireCaller() error
}

// Route names the volume that a call is about, and the members at its ends.
type Route struct {
	Volume         api.VolumeID
	Caller, Callee api.MemberID
}

// Greeting introduces one side of a link as a member of a volume.
type Greeting struct {
	Volume    api.VolumeID
	Chain     [][]byte
	Knowledge vv.Digest
	// Fresh says that the sender was not using the link for this volume, so
	// notices may have been missed.
	Fresh bool
}

// JoinRequest asks for membership in exchange for a token.
type JoinRequest struct {
	Volume    api.VolumeID
	Secret    [16]byte
	Name      string
	Addresses []string
}

// Notice says that the sender has something new.
type Notice struct {
	Moved     vv.Vector // the entries of its knowledge that grew
	Knowledge vv.Digest
	Content   bool // missing content has arrived
}
