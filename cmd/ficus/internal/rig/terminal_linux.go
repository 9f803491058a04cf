package rig

import (
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/creack/pty"
	"golang.org/x/sys/unix"
)

// Terminal is a program that runs on a pseudo-terminal.
type Terminal struct {
	t       testing.TB
	command *exec.Cmd
	file    *os.File
}

// OnTerminal starts a program in the mount, as a person at a terminal would.
func (n *Node) OnTerminal(argv ...string) *Terminal {
	n.T.Helper()
	command := n.Command(argv...)
	command.Dir = n.Dir
	file, err := pty.Start(command)
	Check(n.T, err)
	watchdog := time.AfterFunc(Timeout, func() { _ = command.Process.Kill() })
	n.T.Cleanup(func() {
		watchdog.Stop()
		_ = command.Process.Kill() // it has most likely ended
		_ = command.Wait()
		Check(n.T, file.Close())
	})
	return &Terminal{t: n.T, command: command, file: file}
}

// Until returns what is printed up to a text.
func (term *Terminal) Until(text string) string {
	term.t.Helper()
	var screen []byte
	for piece := make([]byte, 1); !strings.HasSuffix(string(screen), text); screen = append(screen, piece[0]) {
		if _, err := term.file.Read(piece); err != nil {
			term.t.Fatalf("waiting for %q: %v; the screen has:\n%s", text, err, screen)
		}
	}
	return string(screen)
}

// Answer waits for a prompt, and presses a key once the program reads single keys.
func (term *Terminal) Answer(prompt, key string) string {
	term.t.Helper()
	screen := term.Until(prompt)
	Eventually(term.t, "the terminal is raw", func() bool {
		modes, err := unix.IoctlGetTermios(int(term.file.Fd()), unix.TCGETS)
		return err == nil && modes.Lflag&unix.ICANON == 0
	})
	_, err := term.file.WriteString(key)
	Check(term.t, err)
	return screen
}

// Wait returns the program's exit status.
func (term *Terminal) Wait() int {
	_ = term.command.Wait() // the status says
	return term.command.ProcessState.ExitCode()
}
