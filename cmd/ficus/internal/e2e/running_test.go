package e2e

import (
	"errors"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"ficus/cmd/ficus/internal/rig"
)

// diagnosis returns the status of `ficus doctor`, and what it found wrong with this node.
func diagnosis(n *rig.Node) string {
	n.T.Helper()
	// Other tests leave stale mounts too.
	return rig.Exec(n.T, n.Root, n.Env(), "bash", "-c", `ficus doctor --json | jq -r --arg root "$0" '.[] | select((.ok | not) and .cure != "" and
		(.check != "mounts" or (.detail | startswith($root)))) | .check' | xargs`, n.Root).OK(n.T, "doctor")
}

func TestDoctorNamesEachFaultAndItsFix(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	rig.Equal(t, "when all is well", diagnosis(a), "")
	b.Kill()
	taken, err := net.Listen("tcp", b.Listen)
	rig.Check(t, err)
	rig.Equal(t, "after a kill", diagnosis(b), "mounts daemon port")
	rig.Check(t, taken.Close())
	rig.Eventually(t, "a misses its peer", func() bool { return diagnosis(a) == "peer" })
	if r := a.Run("doctor"); r.Status == 0 || !strings.Contains(r.Out, "ficus retire b") {
		t.Errorf("got %+v", r)
	}
	b.Sync()
	a.Must("offline")
	rig.Equal(t, "offline", diagnosis(a), "port")
}

func TestAHangUpStopsTheDaemonCleanly(t *testing.T) {
	t.Parallel()
	a := rig.NewNode(t, "a")
	a.Wrap = []string{"env", "--default-signal=HUP"} // the tests may run under nohup
	a.Start()
	a.Must("init", a.Dir)
	a.Write("f", "just closed")
	rig.Equal(t, "the exit status", a.EndBy(syscall.SIGHUP), 0)
	absent(t, a.Path("f"))
	a.Start()
	a.Expect("f", "just closed")
}

func TestADaemonOfAnotherReleaseIsPointedOut(t *testing.T) {
	t.Parallel()
	a := rig.Volume(t, "a")[0]
	rig.Equal(t, "what the same release says", a.Run("status").Err, "")
	rig.Check(t, os.WriteFile(filepath.Join(a.Home, "control.release"), []byte("0.1"), 0o600))
	if r := a.Run("status"); r.Status != 0 || !strings.Contains(r.Err, "the running daemon is 0.1; run `ficus stop`") {
		t.Errorf("got %+v", r)
	}
	rig.Equal(t, "the diagnosis", diagnosis(a), "daemon")
}

func TestMetricsCountWhatTheMountDoes(t *testing.T) {
	t.Parallel()
	a, address := rig.NewNode(t, "a"), rig.FreeAddress(t)
	a.Must("init", a.Dir)
	if _, err := net.Dial("tcp", address); err == nil {
		t.Fatal("metrics are on by default")
	}
	a.Must("stop")
	a.Wrap = []string{"env", "FICUS_METRICS=" + address}
	a.Sync()
	a.Sh("mkdir secret other; ficus strict on other --voters a; flock other/lock -c 'ficus strict status' | grep 'lock '")
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+address+"/metrics", nil)
	rig.Check(t, err)
	_, body := rig.Fetch(t, request)
	if !strings.Contains(body, `ficus_calls_total{op="create",volume="`+a.Status().ID+`"} 2`) || !strings.Contains(body, "ficus_unsent_changes") || strings.Contains(body, "secret") {
		t.Errorf("the metrics are\n%s", body)
	}
}

func TestTheLogIsQuietAndRotates(t *testing.T) {
	t.Parallel()
	a := rig.NewNode(t, "a")
	log := filepath.Join(a.Home, "daemon.log")
	rig.Check(t, errors.Join(os.Mkdir(a.Home, 0o700), os.WriteFile(log, nil, 0o600), os.Truncate(log, 5<<20)))
	a.Must("init", a.Dir)
	a.Sh("echo x > f; rm f; ficus gc; ficus sync")
	old, _ := filepath.Glob(filepath.Join(a.Home, "daemon-*.log"))
	if len(old) != 1 || strings.Count(a.Log(), "\n") != 1 {
		t.Errorf("the old logs are %q, and the log is\n%.500s", old, a.Log())
	}
}

// A stub takes the place of systemctl, and the test then starts the unit's command as systemd would.
func TestTheServiceUnitRunsTheDaemon(t *testing.T) {
	t.Parallel()
	a := rig.NewNode(t, "a")
	a.Home += ` 100% "odd"`
	tools := filepath.Join(a.Root, "tools")
	rig.Check(t, errors.Join(os.Mkdir(tools, 0o755), os.Symlink("/bin/echo", filepath.Join(tools, "systemctl"))))
	a.Wrap = []string{"env", "XDG_CONFIG_HOME=" + a.Root, "PATH=" + tools + ":" + os.Getenv("PATH")}
	a.Must("init", a.Dir)
	a.Must("service", "install")
	a.Refuses(1, "not running", "status")
	path := filepath.Join(a.Root, "systemd/user/ficus.service")
	unit, err := os.ReadFile(path)
	rig.Check(t, err)
	_, command, _ := strings.Cut(string(unit), "ExecStart=")
	command, _, _ = strings.Cut(strings.ReplaceAll(command, "%%", "%"), "\n")

	manager, err := net.ListenPacket("unixgram", filepath.Join(a.Root, "notify"))
	rig.Check(t, err)
	defer func() { _ = manager.Close() }()
	daemon := a.Command("env", "-u", "FICUS_HOME", "-u", "FICUS_LISTEN", "NOTIFY_SOCKET="+manager.LocalAddr().String(), "sh", "-c", "exec "+command)
	rig.Check(t, errors.Join(daemon.Start(), manager.SetDeadline(time.Now().Add(rig.Timeout))))
	said := make([]byte, 7)
	_, _, err = manager.ReadFrom(said)
	rig.Check(t, err)
	rig.Equal(t, "what it told systemd", string(said), "READY=1")
	rig.Equal(t, "mounted", a.Status().Mounted, true)
	a.Must("stop")
	rig.Check(t, daemon.Wait())
	a.Must("service", "remove")
	a.Refuses(1, "there is no", "service", "remove")

	rig.Check(t, errors.Join(os.Remove(filepath.Join(tools, "systemctl")), os.Symlink("/bin/false", filepath.Join(tools, "systemctl"))))
	a.Refuses(1, "where you are logged in", "service", "install")
}

func TestBashCompletes(t *testing.T) {
	t.Parallel()
	a := rig.NewNode(t, "a")
	for line, want := range map[string]string{"res": "resolve resolver restore", "strict o": "on off", "policy set x --lo": "--lost-after --local", "pin x": ""} {
		got := rig.Exec(t, a.Root, a.Env(), "bash", "-c", `source <(ficus completion bash); COMP_WORDS=(ficus $0); COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
			_ficus; echo "${COMPREPLY[@]}"`, line).OK(t, line)
		rig.Equal(t, line, got, want)
	}
	a.Refuses(2, "bash, zsh and fish", "completion", "csh")
}
