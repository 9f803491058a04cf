// Package e2e tests the ficus binary as users meet it: real daemons, real mounts
// and real programs.
package e2e
