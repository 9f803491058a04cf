package transport

import (
	"context"

	"ficus/api"
	"ficus/api/transport/peerpb"
)

// MaxHops is how many members a request for content may pass through.
const MaxHops = 3

// Relay lets the callee of a Fetch ask other members for blobs that it lacks. The zero Relay
// forbids that.
type Relay struct {
	// Hops falls by one at each member, so no request goes round for ever.
	Hops int
	// Asked lists the members that the request has come through, or goes to anyway.
	Asked []api.MemberID
	// Urgent says that a program is waiting to read. Without it, a member that will fetch the
	// content for itself anyway does not relay it too.
	Urgent bool
}

// Relayer is a Host that can fetch on a caller's behalf.
type Relayer interface {
	Relay(ctx context.Context, blobs []api.BlobID, relay Relay, send func(api.BlobID, []byte) error) error
}

func (r Relay) encode() *peerpb.Relay {
	if r.Hops == 0 {
		return nil
	}
	message := &peerpb.Relay{Hops: uint32(r.Hops), Urgent: r.Urgent}
	for _, member := range r.Asked {
		message.Asked = append(message.Asked, uint64(member))
	}
	return message
}

func fetchFrom(ctx context.Context, host Host, blobs []api.BlobID, message *peerpb.Relay, send func(api.BlobID, []byte) error) error {
	relayer, relays := host.(Relayer)
	if !relays || message.GetHops() == 0 {
		return host.Fetch(ctx, blobs, send)
	}
	if len(message.GetAsked()) > api.MaxMembers {
		return malformed("list of members")
	}
	relay := Relay{Hops: int(min(message.GetHops(), MaxHops)), Urgent: message.GetUrgent()}
	for _, member := range message.GetAsked() {
		relay.Asked = append(relay.Asked, api.MemberID(member))
	}
	return relayer.Relay(ctx, blobs, relay, send)
}
