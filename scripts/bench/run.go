//go:build linux

package main

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// timeout bounds every command and every wait.
const timeout = 20 * time.Minute

var (
	cleaning sync.Mutex
	cleanUps []func()
)

// atEnd registers something to undo, at the end of the run or of the current scope.
func atEnd(undo func()) {
	cleaning.Lock()
	defer cleaning.Unlock()
	cleanUps = append(cleanUps, undo)
}

func cleanUp(keep int) {
	cleaning.Lock()
	defer cleaning.Unlock()
	for ; len(cleanUps) > keep; cleanUps = cleanUps[:len(cleanUps)-1] {
		cleanUps[len(cleanUps)-1]()
	}
}

// scoped gives measure a folder, and then undoes all that it set up.
func scoped(measure func(dir string)) {
	keep := len(cleanUps)
	dir := must(os.MkdirTemp(work, ""))
	atEnd(func() { _ = os.RemoveAll(dir) })
	measure(dir)
	cleanUp(keep)
}

func check(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		cleanUp(0)
		os.Exit(1)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func run(env []string, argv ...string) string {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	command := exec.CommandContext(ctx, argv[0], argv[1:]...)
	var stderr bytes.Buffer
	command.Env, command.Stderr = append(os.Environ(), env...), &stderr
	output, err := command.Output()
	if err != nil {
		check(fmt.Errorf("%q: %w\n%.2000s%.2000s", argv, err, output, &stderr))
	}
	return strings.TrimSpace(string(output))
}

func sh(script string, args ...string) string {
	return run(nil, append([]string{"bash", "-euo", "pipefail", "-c", script, "bash"}, args...)...)
}

// serve starts a server, and returns a function that stops it. The scope's end does so too.
func serve(env []string, argv ...string) (pid int, stop func()) {
	command := exec.Command(argv[0], argv[1:]...)
	command.Env, command.SysProcAttr = append(os.Environ(), env...), &syscall.SysProcAttr{Setpgid: true}
	var output bytes.Buffer
	command.Stdout, command.Stderr, command.WaitDelay = &output, &output, time.Second
	check(command.Start())
	var stopping atomic.Bool
	ended := make(chan struct{})
	go func() {
		err := command.Wait()
		if close(ended); !stopping.Load() {
			check(fmt.Errorf("%q ended early (%w):\n%.4000s", argv, err, &output))
		}
	}()
	stop = sync.OnceFunc(func() {
		stopping.Store(true)
		_ = syscall.Kill(-command.Process.Pid, syscall.SIGTERM)
		<-ended
	})
	atEnd(stop)
	return command.Process.Pid, stop
}

func await(what string, every time.Duration, holds func() bool) {
	for deadline := time.Now().Add(timeout); !holds(); time.Sleep(every) {
		if time.Now().After(deadline) {
			check(fmt.Errorf("waited in vain until %s", what))
		}
	}
}

var lastPort = 20000

func newPort() string {
	lastPort++
	return strconv.Itoa(lastPort)
}

func awaitPort(port string) {
	await("port "+port+" answers", 20*time.Millisecond, func() bool {
		conn, err := net.Dial("tcp", "127.0.0.1:"+port)
		return err == nil && conn.Close() == nil
	})
}
