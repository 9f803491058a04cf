package nettest

import (
	"flag"
	"fmt"
	"io"
	"os/exec"
	"regexp"
	"strconv"
	"testing"
	"time"

	"ficus/cmd/ficus/internal/rig"
)

func TestMain(m *testing.M) {
	// These tests wait for the network's timers, not for a processor.
	if err := flag.Set("test.parallel", "4"); err != nil {
		panic(err)
	}
	rig.Main(m)
}

// reconnectTime is how soon members exchange again once the network allows it.
const reconnectTime = 5 * time.Second

// namespace is a network that lasts until the test, or its process, ends.
type namespace struct {
	t   *testing.T
	pid int
}

func newNamespace(t *testing.T) namespace {
	t.Helper()
	holder := exec.Command("unshare", "--net", "sh", "-c", "echo; exec cat")
	input, err := holder.StdinPipe()
	rig.Check(t, err)
	output, err := holder.StdoutPipe()
	rig.Check(t, err)
	rig.Check(t, holder.Start())
	t.Cleanup(func() {
		rig.Check(t, input.Close())
		_ = holder.Wait() // Need has said why it failed
	})
	_, err = io.ReadFull(output, make([]byte, 1))
	rig.Need(t, "a network namespace", err)
	return namespace{t, holder.Process.Pid}
}

func (ns namespace) enter() []string {
	return []string{"nsenter", fmt.Sprintf("--net=/proc/%d/ns/net", ns.pid)}
}

// admin runs a script in the namespace.
func (ns namespace) admin(format string, args ...any) string {
	ns.t.Helper()
	script := fmt.Sprintf(format, args...)
	return rig.Exec(ns.t, "/", nil, append(ns.enter(), "sh", "-euc", script)...).OK(ns.t, script)
}

// host is a node in a namespace of its own, plugged into a switch.
type host struct {
	*rig.Node
	namespace
	ip string
}

// plugIn makes a host for each name. Whatever arrives at one first passes the given
// nftables rules.
func plugIn(t *testing.T, rules []string, names ...string) []*host {
	t.Helper()
	rig.NeedRoot(t)
	rig.NeedTools(t, "ip", "nft", "tc", "nsenter", "unshare")
	hub := newNamespace(t)
	hub.admin("ip link add switch up type bridge mcast_snooping 0")
	var hosts []*host
	for i, name := range names {
		h := &host{namespace: newNamespace(t), ip: fmt.Sprintf("192.0.2.%d", i+1)}
		hub.admin("ip link add port%d up master switch type veth peer name eth0 netns %d", i, h.pid)
		h.admin(`ip link set lo up; ip address add %s/24 dev eth0; ip link set eth0 up
			nft 'add table ip test; add chain ip test input { type filter hook input priority 0; }'`, h.ip)
		h.filter(rules...)
		h.Node = rig.NewNode(t, name)
		h.Wrap, h.Listen = h.enter(), ":7654"
		hosts = append(hosts, h)
	}
	return hosts
}

// lan is plugIn for members of one volume, in sync and connected.
func lan(t *testing.T, rules []string, names ...string) []*host {
	t.Helper()
	hosts := plugIn(t, rules, names...)
	for i, h := range hosts {
		if h.Start(); i == 0 {
			h.Must("init", h.Dir)
		} else {
			h.Join(hosts[i-1].Node)
		}
	}
	return hosts
}

func trio(t *testing.T, rules ...string) (a, b, c *host) {
	t.Helper()
	hosts := lan(t, rules, "a", "b", "c")
	hosts[1].Sync()
	return hosts[0], hosts[1], hosts[2]
}

// filter replaces the host's rules for what arrives, in one step.
func (h *host) filter(rules ...string) {
	h.t.Helper()
	script := "flush chain ip test input"
	for _, rule := range rules {
		script += "; add rule ip test input " + rule
	}
	h.admin("nft '%s'", script)
}

const noDatagrams = "meta l4proto udp counter drop"

func from(other *host) string { return "ip saddr " + other.ip + " " }

var counterPattern = regexp.MustCompile(`counter packets (\d+) bytes (\d+)`)

// counter reads the host's i-th counter.
func (h *host) counter(i int) (packets, bytes int) {
	h.t.Helper()
	match := counterPattern.FindAllStringSubmatch(h.admin("nft list chain ip test input"), -1)[i]
	packets, err := strconv.Atoi(match[1])
	rig.Check(h.t, err)
	bytes, err = strconv.Atoi(match[2])
	rig.Check(h.t, err)
	return packets, bytes
}

func (h *host) packets(i int) int {
	h.t.Helper()
	packets, _ := h.counter(i)
	return packets
}

// move gives the host another address, and takes the old one away.
func (h *host) move(ip string) {
	h.t.Helper()
	h.admin("ip address del %s/24 dev eth0; ip address add %s/24 dev eth0", h.ip, ip)
	h.ip = ip
}

// throttle limits the rate at which the host sends to another.
func (h *host) throttle(to *host, rate string) {
	h.t.Helper()
	h.admin(`ip link set eth0 gso_max_segs 1; tc qdisc add dev eth0 root handle 1: htb
		tc class add dev eth0 parent 1: classid 1:1 htb rate %s quantum 1514; tc qdisc add dev eth0 parent 1:1 pfifo limit 30
		tc filter add dev eth0 parent 1: u32 match ip dst %s flowid 1:1`, rate, to.ip)
}

func (h *host) unthrottle() {
	h.t.Helper()
	h.admin("tc qdisc del dev eth0 root")
}

func (h *host) awaitLink(other *host, connected bool) {
	h.t.Helper()
	rig.Eventually(h.t, fmt.Sprintf("%s's link to %s is up: %t", h.Name, other.Name, connected), func() bool {
		return h.Peer(other.Node).Connected == connected
	})
}

// expectSpread has each host write, and waits until all show that, unasked.
func expectSpread(text string, hosts ...*host) {
	for _, writer := range hosts {
		writer.t.Helper()
		writer.Write(writer.Name, text)
	}
	awaitSpread(text, hosts...)
}

func awaitSpread(text string, hosts ...*host) {
	began := time.Now()
	for _, reader := range hosts {
		reader.t.Helper()
		for _, writer := range hosts {
			reader.Await(writer.Name, text)
		}
	}
	took := time.Since(began)
	if hosts[0].t.Logf("%q spread in %v", text, took.Round(time.Millisecond)); took > reconnectTime {
		hosts[0].t.Errorf("that is more than %v", reconnectTime)
	}
}
