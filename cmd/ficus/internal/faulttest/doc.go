// Package faulttest puts real daemons through kills, power cuts, full disks,
// corruption and connections from non-members. FICUS_SOAK=1 makes the crash tests long.
package faulttest
