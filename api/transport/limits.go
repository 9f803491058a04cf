package transport

import "time"

// Version numbers the protocol. Nodes link only if theirs are equal.
const Version = "1"

// The limits that docs/internals/network.md lists.
const (
	maxHandshakes   = 128 // incoming connections that are not yet part of a link
	maxUnheld       = 64  // links of peers that are not admitted
	maxLinks        = 1024
	maxLinksPerKey  = 16
	maxStreams      = 128 // calls at once on a link, each way
	maxHeaders      = 8 << 10
	unadmittedBytes = 256 << 10 // all that such a peer may send on a link

	connectTimeout   = 3 * time.Second
	handshakeTimeout = 10 * time.Second
	unadmittedTime   = 10 * time.Second
	lingerTime       = time.Second // for the last replies on a link that is no longer held

	// The kernel probes a quiet connection, so the daemon need not wake.
	probeAfter    = 2 * time.Second
	probeInterval = time.Second
	deadAfter     = 6 * time.Second

	// A reply window of 8 MiB carries over 50 MB/s at a round trip of 120 ms.
	replyWindow   = 8 << 20
	requestWindow = 1 << 20
	connWindow    = 32 << 20
)

// How long a call may wait for its next message while its connection is nearly idle.
const (
	// LongTimeout leaves a peer time to prepare a large snapshot.
	LongTimeout = time.Minute
	// ShortTimeout is for when somebody is waiting.
	ShortTimeout = 3 * time.Second
)
