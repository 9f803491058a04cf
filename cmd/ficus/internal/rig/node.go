package rig

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"ficus/logical"
)

// lifetime bounds a daemon. Killing it ends whatever hangs on its mount.
const lifetime = 10 * time.Minute

// Node is one home, the daemon that serves it, and a folder to mount at.
type Node struct {
	T               testing.TB
	Name, Listen    string
	Root, Home, Dir string
	// Wrap is put before every command line, to run it in a namespace, say.
	Wrap []string

	daemon *exec.Cmd
	ended  chan struct{}
}

var nodes atomic.Uint32

// FreeAddress returns a loopback address of its own, so that a port stays free
// while its daemon restarts, whatever other tests do.
func FreeAddress(t testing.TB) string {
	t.Helper()
	n := nodes.Add(1)
	listener, err := net.Listen("tcp", fmt.Sprintf("127.%d.%d.%d:0", 1+os.Getpid()%250, n/250%250, 1+n%250))
	Check(t, err)
	Check(t, listener.Close())
	return listener.Addr().String()
}

// NewNode makes a node that is not running yet. The test's end stops it.
func NewNode(t testing.TB, name string) *Node {
	t.Helper()
	Need(t, "FUSE", logical.Check(false))
	root, err := filepath.EvalSymlinks(t.TempDir())
	Check(t, err)
	n := &Node{T: t, Name: name, Listen: FreeAddress(t), Root: root, Home: filepath.Join(root, "home"), Dir: filepath.Join(root, "mnt")}
	t.Cleanup(n.cleanUp)
	return n
}

// Volume starts a node for each name, all members of one new volume and in sync.
func Volume(t testing.TB, names ...string) []*Node {
	t.Helper()
	var all []*Node
	for _, name := range names {
		n := NewNode(t, name)
		if n.Start(); len(all) == 0 {
			n.Must("init", n.Dir)
		} else {
			n.Join(all[0])
		}
		all = append(all, n)
	}
	all[0].Sync()
	return all
}

// Pair is Volume for the nodes a and b.
func Pair(t testing.TB) (a, b *Node) {
	t.Helper()
	both := Volume(t, "a", "b")
	return both[0], both[1]
}

// Env is the environment of the node's commands.
func (n *Node) Env() []string {
	return []string{
		"FICUS_HOME=" + n.Home, "FICUS_NAME=" + n.Name, "FICUS_LISTEN=" + n.Listen,
		"PATH=" + filepath.Dir(Binary) + ":" + os.Getenv("PATH"),
		"GORACE=atexit_sleep_ms=0",
		"DBUS_SESSION_BUS_ADDRESS=", "DISPLAY=", "WAYLAND_DISPLAY=",
		"GIT_CONFIG_GLOBAL=/dev/null", "GIT_AUTHOR_NAME=" + n.Name, "GIT_AUTHOR_EMAIL=test@example.invalid",
		"GIT_COMMITTER_NAME=" + n.Name, "GIT_COMMITTER_EMAIL=test@example.invalid",
	}
}

// Command prepares a program to run as this node, for tests that talk to it.
func (n *Node) Command(argv ...string) *exec.Cmd {
	argv = slices.Concat(n.Wrap, argv)
	command := exec.Command(argv[0], argv[1:]...)
	command.Dir, command.Env = n.Root, append(os.Environ(), n.Env()...)
	return command
}

// Start runs the daemon, and waits until it serves commands.
func (n *Node) Start() {
	n.T.Helper()
	log, err := os.OpenFile(filepath.Join(n.Root, "stderr"), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o644)
	Check(n.T, err)
	readyBefore := strings.Count(n.Log(), "msg=ready")
	daemon, ended := n.Command(daemonBinary, "daemon"), make(chan struct{})
	daemon.Stdout, daemon.Stderr = log, log
	Check(n.T, errors.Join(daemon.Start(), log.Close()))
	n.daemon, n.ended = daemon, ended
	watchdog := time.AfterFunc(lifetime, func() { _ = daemon.Process.Kill() })
	go func() {
		_ = daemon.Wait() // Stop looks at the status
		watchdog.Stop()
		close(ended)
	}()
	Eventually(n.T, n.Name+" is ready", func() bool {
		select {
		case <-ended:
			n.T.Fatalf("the daemon of %s ended as it started", n.Name)
		default:
		}
		return strings.Count(n.Log(), "msg=ready") > readyBefore
	})
}

// Pause stops the daemon until Resume. SIGSTOP alone is not enough: it goes to one
// thread, and the others run on for as long as that one waits for the disk.
func (n *Node) Pause() {
	n.T.Helper()
	n.Signal(syscall.SIGSTOP)
	Eventually(n.T, n.Name+" has paused", func() bool {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", n.PID())) // the pattern is sound
		return slices.ContainsFunc(threads, func(path string) bool {
			status, _ := os.ReadFile(path) // a thread may end
			return strings.Contains(string(status), "State:\tT")
		})
	})
}

// Resume undoes Pause.
func (n *Node) Resume() {
	n.T.Helper()
	n.Signal(syscall.SIGCONT)
}

// Signal sends the daemon a signal.
func (n *Node) Signal(signal syscall.Signal) {
	n.T.Helper()
	Check(n.T, n.daemon.Process.Signal(signal))
}

// PID returns the daemon's process id.
func (n *Node) PID() int { return n.daemon.Process.Pid }

// Stop ends the daemon cleanly.
func (n *Node) Stop() {
	n.T.Helper()
	n.Must("stop")
	<-n.ended
	Equal(n.T, n.Name+"'s exit status", n.daemon.ProcessState.ExitCode(), 0)
}

// EndBy sends the daemon a signal, and returns its exit status.
func (n *Node) EndBy(signal syscall.Signal) int {
	n.T.Helper()
	n.Signal(signal)
	<-n.ended
	return n.daemon.ProcessState.ExitCode()
}

// Kill ends the daemon with SIGKILL, which leaves its mount stale.
func (n *Node) Kill() {
	n.T.Helper()
	n.KillAnd(func() {})
}

// KillAnd is Kill, with something to do while the daemon's last system calls finish.
func (n *Node) KillAnd(meanwhile func()) {
	n.T.Helper()
	n.Signal(syscall.SIGKILL)
	meanwhile()
	<-n.ended
}

// Restart stops the daemon and starts it again.
func (n *Node) Restart() {
	n.T.Helper()
	n.Stop()
	n.Start()
}

// Log returns all that the node's daemons have logged.
func (n *Node) Log() string {
	started, _ := os.ReadFile(filepath.Join(n.Root, "stderr"))
	onDemand, _ := os.ReadFile(filepath.Join(n.Home, "daemon.log"))
	crashed, _ := os.ReadFile(filepath.Join(n.Home, "crash.log"))
	return string(started) + string(onDemand) + string(crashed)
}

func (n *Node) cleanUp() {
	if n.daemon != nil {
		_ = n.daemon.Process.Signal(syscall.SIGCONT) // it may have ended already
		_ = n.daemon.Process.Signal(syscall.SIGTERM)
		select {
		case <-n.ended:
		case <-time.After(Timeout / 4):
			n.T.Errorf("the daemon of %s did not stop", n.Name)
			_ = n.daemon.Process.Signal(syscall.SIGQUIT)
			<-n.ended
		}
	}
	n.Run("stop") // one that a command started
	if err := logical.ClearStale(n.Dir); err != nil {
		n.T.Error(err)
	}
	log := n.Log()
	for _, sign := range []string{"DATA RACE", "panic", "fatal error"} {
		if strings.Contains(log, sign) {
			n.T.Errorf("the log of %s has %q", n.Name, sign)
		}
	}
	if n.T.Failed() {
		n.T.Logf("log of %s:\n%s", n.Name, log)
	}
}
