// Package posixtest holds the tests of how a mount behaves as a filesystem. They
// make system calls on the mounts of real daemons.
package posixtest
