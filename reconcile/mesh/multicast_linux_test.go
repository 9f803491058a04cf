package mesh

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
)

const insideNamespace = "FICUS_TEST_NETNS"

// isolated runs the test again in a network namespace of its own, and reports
// whether this is that run.
func isolated(t *testing.T) bool {
	if os.Getenv(insideNamespace) != "" {
		ip(t, "link set lo up")
		return true
	}
	if testing.Short() {
		t.Skip("it needs a network namespace")
	}
	t.Parallel()
	child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=2m")
	child.Env = append(os.Environ(), insideNamespace+"=1", "PATH="+os.Getenv("PATH")+":/usr/sbin:/sbin")
	child.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	if os.Getuid() != 0 {
		child.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		child.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}}
	}
	output, err := child.CombinedOutput()
	if child.Process == nil && os.Getenv("CI") != "true" {
		t.Skipf("no network namespace: %v", err)
	}
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	return false
}

func ip(t *testing.T, arguments string) {
	t.Helper()
	if output, err := exec.Command("ip", strings.Fields(arguments)...).CombinedOutput(); err != nil {
		t.Fatalf("ip %s: %v\n%s", arguments, err, output)
	}
}

func TestDatagramAloneFindsMembersThatBothMoved(t *testing.T) {
	if !isolated(t) {
		return
	}
	a := found(t)
	b := a.admit("b")
	move := func(n node, address string, multicast bool) node {
		wantErr(t, "close", n.Close(), nil)
		return startNode(t, Options{Name: n.opts.Name, Identity: n.opts.Identity, Listen: address, Multicast: multicast, Offline: true}).with(n.replica)
	}
	a, b = move(a, "127.0.0.2:0", true), move(b, "127.0.0.3:0", false)
	a.SetOnline(true)
	b.SetOnline(true)
	stamp := a.write()
	wantErr(t, "sync while b does not multicast", b.sync(0)[0].Err, syscall.ECONNREFUSED)
	b = move(b, "127.0.0.3:0", true)
	b.SetOnline(true)
	b.awaitStamp(stamp)
}

func TestWildcardListenerFollowsTheHostsAddresses(t *testing.T) {
	if !isolated(t) {
		return
	}
	a := startNode(t, Options{Name: "a", Listen: ":7001", Multicast: true}).found()
	b := startNode(t, Options{Name: "b", Listen: ":7002", Multicast: true}).join(a.token(false))
	ip(t, "link add lan type veth peer name end")
	ip(t, "link set lan up")
	ip(t, "link set end up")
	for _, host := range []string{"10.1.0.1", "10.2.0.1"} {
		ip(t, "address flush dev lan")
		ip(t, "address add "+host+"/24 dev lan")
		eventually(t, "b hears of a's address "+host, func() bool {
			return slices.Equal(b.status(a).Member.Addresses, []string{host + ":7001"})
		})
		b.SetOnline(false)
		b.SetOnline(true)
		b.awaitStamp(a.write())
	}
}
