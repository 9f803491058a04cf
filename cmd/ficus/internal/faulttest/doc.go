// Package faulttest does to real daemons what the world does: kills, power cuts,
// full disks, damage and strangers. FICUS_SOAK=1 makes the crash tests long.
package faulttest
