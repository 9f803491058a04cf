// Package pagetest tests the page of `ficus ui` in headless Chromium. It is left out under
// the race detector, for which the browser's driver takes minutes to compile.
package pagetest
