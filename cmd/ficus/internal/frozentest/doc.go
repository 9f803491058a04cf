// Package frozentest checks that what a release stored, or sent, still works. The files
// in its testdata are made once for each format, and never again.
package frozentest
