// Package mixtest gives real daemons seeded steps from every feature at once, and checks
// after each that whatever a command has called safe can be read on another node.
package mixtest
