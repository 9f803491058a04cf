package plan

// Deprecated: use BusyInterval.
const Brisk = BusyInterval

// Deprecated: use IdleInterval.
const Calm = IdleInterval
