// Package nettest tests real daemons on a real network that fails. Each test has
// network namespaces of its own, with no way out. It needs root.
package nettest
