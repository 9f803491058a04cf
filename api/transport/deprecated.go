package transport

// Deprecated: use GuestServer.
type Inn = GuestServer

// Deprecated: use GuestHandler.
type Innkeeper = GuestHandler

// Deprecated: use JoinRequest.
type Application = JoinRequest

// Deprecated: use StrictHost.
type Arbiter = StrictHost

// Deprecated: use LongTimeout.
const Patient = LongTimeout

// Deprecated: use ShortTimeout.
const Impatient = ShortTimeout
