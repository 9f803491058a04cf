// Package rig runs the real ficus binary for tests: daemons on loopback with
// scratch homes, and their mounts.
package rig

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// Timeout bounds each command, and each wait.
const Timeout = 2 * time.Minute

// Binary is the path of the ficus that Main built, for commands.
var Binary string

// daemonBinary has the race detector if the tests do. Commands start ten times slower with it.
var daemonBinary string

func build(path string, race bool) error {
	command := exec.Command("go", "build", fmt.Sprintf("-race=%t", race), "-ldflags=-w", "-o", path, "ficus/cmd/ficus")
	command.Stderr = os.Stderr
	return command.Run()
}

// Main builds ficus, and runs the tests.
func Main(m *testing.M) {
	dir, err := os.MkdirTemp("", "ficus-rig-")
	if err == nil {
		err = os.Chmod(dir, 0o755) // some tests run it as another user
	}
	if err == nil {
		Binary = filepath.Join(dir, "ficus")
		daemonBinary, err = Binary, build(Binary, false)
	}
	if err == nil && raceDetector {
		daemonBinary = filepath.Join(dir, "ficus-race")
		err = build(daemonBinary, true)
	}
	status := 1
	if err == nil {
		status = m.Run()
	}
	if err = errors.Join(err, os.RemoveAll(dir)); err != nil {
		fmt.Fprintln(os.Stderr, "rig:", err)
		status = 1
	}
	os.Exit(status)
}

// Need ends a test that this machine cannot run: as a failure in CI, else as a skip.
func Need(t testing.TB, what string, err error) {
	t.Helper()
	if err == nil {
		return
	}
	if os.Getenv("CI") != "" {
		t.Fatalf("this test needs %s: %v", what, err)
	}
	t.Skipf("this test needs %s: %v", what, err)
}

// NeedRoot is Need for namespaces, loop devices and other users.
func NeedRoot(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		Need(t, "root", errors.New("run as an ordinary user"))
	}
}

// NeedTools is Need for programs.
func NeedTools(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		_, err := exec.LookPath(name)
		Need(t, name, err)
	}
}

// Result is how a program ended.
type Result struct {
	Out, Err string
	Status   int
}

// Exec runs a program to its end, in dir, with more environment.
func Exec(t testing.TB, dir string, env []string, argv ...string) Result {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), Timeout)
	defer cancel()
	command := exec.CommandContext(ctx, argv[0], argv[1:]...)
	var stdout, stderr bytes.Buffer
	command.Dir, command.Env, command.WaitDelay = dir, append(os.Environ(), env...), Timeout/4
	command.Stdout, command.Stderr = &stdout, &stderr
	err := command.Run()
	if _, exited := errors.AsType[*exec.ExitError](err); ctx.Err() != nil || err != nil && !exited {
		t.Fatalf("%q: %v\n%s%s", argv, errors.Join(err, ctx.Err()), &stdout, &stderr)
	}
	return Result{Out: stdout.String(), Err: stderr.String(), Status: command.ProcessState.ExitCode()}
}

// OK fails the test unless the program succeeded, and returns its output, trimmed.
func (r Result) OK(t testing.TB, what string) string {
	t.Helper()
	if r.Status != 0 {
		t.Fatalf("%s: status %d\n%s%s", what, r.Status, r.Out, r.Err)
	}
	return strings.TrimSpace(r.Out)
}

// Eventually waits until a condition holds.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Timeout / 2); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain until %s", what)
		}
	}
}

// Check fails the test at an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Equal fails the test unless got is want.
func Equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s:\n got %#v\nwant %#v", what, got, want)
	}
}

// Fetch makes one request, past any proxy.
func Fetch(t *testing.T, request *http.Request) (status int, body string) {
	t.Helper()
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	Check(t, err)
	data, err := io.ReadAll(response.Body)
	Check(t, err)
	Check(t, response.Body.Close())
	return response.StatusCode, string(data)
}
