package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"ficus/cmd/ficus/internal/rig"
)

type policyState struct {
	Pattern              string
	Holders, Lost, Unmet []string
}

type tally struct{ Files int }

type policyCheck struct {
	Local              bool
	Policy             *policyState
	Outranked          []policyState
	Confirmed, Awaited []string
	TooFew             tally `json:"too_few_copies"`
	Late               tally
	OnlyHere           tally `json:"only_here"`
}

func checkPolicy(n *rig.Node, path string) policyCheck {
	n.T.Helper()
	return rig.JSON[policyCheck](n, "policy", "check", n.Path(path))
}

func setPolicy(n *rig.Node, args ...string) policyState {
	n.T.Helper()
	return rig.JSON[policyState](n, append([]string{"policy", "set", n.Dir}, args...)...)
}

func joinServer(name string, inviter *rig.Node, flags ...string) *rig.Node {
	n := rig.NewNode(inviter.T, name)
	n.Start()
	n.Must(append([]string{"node", "set", "--class", "server"}, flags...)...)
	n.JoinOnDemand(inviter)
	return n
}

func awaitCopies(n *rig.Node, path string, holders ...string) {
	n.T.Helper()
	rig.Eventually(n.T, fmt.Sprint(path, " is on ", holders), func() bool {
		c := checkPolicy(n, path)
		return len(c.Awaited) == 0 && slices.Equal(slices.Sorted(slices.Values(c.Confirmed)), slices.Sorted(slices.Values(holders)))
	})
}

func TestLostHoldersAreReplaced(t *testing.T) {
	t.Parallel()
	writer := rig.Volume(t, "laptop")[0]
	servers := map[string]*rig.Node{}
	for _, name := range []string{"s1", "s2", "s3", "s4"} {
		servers[name] = joinServer(name, writer, "--site", name)
	}
	writer.Sh("mkdir tax; head -c 700K /dev/urandom > tax/a.pdf; echo b > tax/b.pdf; echo other > other; cp -r tax ../tax")
	first := setPolicy(writer, "*.pdf", "--copies", "server=2", "--lost-after", "3s").Holders
	writer.Sync()
	awaitCopies(writer, "tax/a.pdf", first...)
	writer.ExpectHolders("other", "laptop")
	writer.Kill()

	replace := func(lost string, witness *rig.Node) (holders []string) {
		servers[lost].Kill()
		rig.Eventually(t, lost+" is replaced", func() bool {
			holders = checkPolicy(witness, "tax/a.pdf").Policy.Holders
			return len(holders) == 2 && !slices.Contains(holders, lost)
		})
		awaitCopies(witness, "tax/a.pdf", holders...)
		awaitCopies(witness, "tax/b.pdf", holders...)
		return holders
	}
	second := replace(first[1], servers[first[0]])
	third := replace(first[0], servers[second[1]]) // the leader
	for _, name := range third {
		servers[name].Apart(func() { servers[name].Sh("diff -r tax " + writer.Root + "/tax") })
	}

	// One that returns is still a member, and gives up its copy only to confirmed ones.
	back := servers[first[1]]
	back.Start()
	back.Sync()
	rig.Equal(t, "its peers", len(back.Peers()), 4)
	expectStays(back, 3, "tax/a.pdf", "")
	writer.Start()
	expectStays(servers[third[0]], 1, "tax/a.pdf", "a policy")
	back.Must("evict", back.Path("tax"))
	awaitCopies(writer, "tax/a.pdf", third...)
}

func TestSavesWithinTheBoundTravelOnce(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	setPolicy(a, "*.img", "--within", "1h")
	a.Write("disk.img", "first")
	a.Sync()
	before := b.Status().Stored
	for i := range 5 {
		a.Sh(fmt.Sprint("head -c 1M /dev/urandom > disk.img; echo ", i, " > note"))
		b.Await("note", fmt.Sprintln(i))
	}
	b.Expect("disk.img", "first")
	// b shows the note before a hears of that.
	rig.Eventually(t, "one file is only on a", func() bool { return checkPolicy(a, "").OnlyHere.Files == 1 })
	a.Sync()
	expectSameFile(a, b, "disk.img")
	if grown := b.Status().Stored - before; grown > 2<<20 {
		t.Errorf("five saves of 1 MiB brought %d bytes", grown)
	}

	// The deadline passes while the holder is down, and is not begun anew.
	setPolicy(a, "*.log", "--within", "8s")
	a.Write("x.log", "x")
	a.Write("note", "last")
	b.Await("note", "last")
	b.Restart()
	b.Await("x.log", "x")
}

func TestUrgentDataGoesFirstOnASlowLink(t *testing.T) {
	t.Parallel()
	a, b := rig.Pair(t)
	setPolicy(a, "*.film", "--within", "2s")
	setPolicy(a, "*.doc", "--within", "1s")
	a.Sync()
	b.Must("node", "set", "--rate", "128KiB")
	a.Sh("head -c 40M /dev/urandom > a.film; sleep 3; echo urgent > a.doc; echo now > plain")
	b.Await("a.doc", "urgent\n")
	b.Await("plain", "now\n")
	rig.Equal(t, "files that b awaits", b.Status().Missing, 1)
	b.Must("node", "set", "--rate", "0")
	a.Sync()
	expectSameFile(a, b, "a.film")
}

func TestAFullNodeIsPassedOver(t *testing.T) {
	t.Parallel()
	a := rig.Volume(t, "a")[0]
	small := joinServer("small", a, "--quota", "1MiB")
	rig.Equal(t, "the holder", fmt.Sprint(setPolicy(a, "*", "--copies", "server=1").Holders), "[small]")
	joinServer("large", a)
	a.Sh("head -c 3M /dev/urandom > big")
	awaitCopies(a, "big", "large")
	if stored := demandOf(small).Stored; stored > 1<<20 {
		t.Errorf("it stores %d bytes", stored)
	}
}

func TestPolicyCheckSaysWhatIsAtRisk(t *testing.T) {
	t.Parallel()
	a := rig.Volume(t, "a")[0]
	joinServer("nas", a)
	setPolicy(a, "*", "--on", "nas")
	if r := a.Run("policy", "set", a.Dir, "*.pdf", "--copies", "server=3"); r.Status != 0 || !strings.Contains(r.Err, `needs 2 more of the class "server"`) {
		t.Fatalf("an unmet policy gave %+v", r)
	}
	a.Apart(func() {
		a.Write("a.pdf", "x")
		a.Write("b.txt", "x")
		c := checkPolicy(a, "a.pdf")
		rig.Equal(t, "why", fmt.Sprint(c.Policy.Pattern, c.Outranked[0].Pattern, c.Awaited), "*.pdf*[nas]")
		whole := checkPolicy(a, "")
		rig.Equal(t, "at risk", [2]int{whole.TooFew.Files, whole.OnlyHere.Files}, [2]int{2, 2})
		rig.Eventually(t, "they are late", func() bool { return checkPolicy(a, "").Late.Files == 2 })
		if status := a.Must("status"); !strings.Contains(status, "too few copies") || !strings.Contains(status, "late") {
			t.Errorf("the status is\n%s", status)
		}
	})
	awaitCopies(a, "b.txt", "nas")
	whole := checkPolicy(a, "")
	rig.Equal(t, "at risk", [3]int{whole.TooFew.Files, whole.OnlyHere.Files, whole.Late.Files}, [3]int{1, 0, 0})

	a.Refuses(2, "pattern", "policy", "set", a.Dir, "[a", "--local")
	a.Refuses(2, "server=2", "policy", "set", a.Dir, "*", "--copies", "server")
	a.Refuses(2, "1 to 64", "policy", "set", a.Dir, "*", "--copies", "server=0")
	a.Refuses(2, "--local", "policy", "set", a.Dir, "*", "--local", "--on", "nas")
	a.Refuses(2, "within", "policy", "set", a.Dir, "*", "--within", "soon")
	a.Refuses(2, "class", "node", "set", "--class", "two words")
	a.Refuses(1, "no policy", "policy", "remove", a.Dir, "*.doc")
	a.Must("policy", "remove", a.Dir, "*.pdf")
	rig.Equal(t, "policies", len(rig.JSON[[]policyState](a, "policy", "list")), 1)
}
