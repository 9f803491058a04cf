package nettest

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"ficus/cmd/ficus/internal/rig"
)

// workload is what every node does at once, over and over, in a folder of its own.
type workload interface {
	// step reports whether it succeeded. Under faults it need not.
	step(h *host, random *rand.Rand) error
	// verify is called when all is well again.
	verify(t *testing.T, hosts []*host)
}

// TestStrictFoldersUnderFaults runs the workloads without faults, and then through a partition, a
// kill and a pause. FICUS_SOAK=1 has ten times the faults, and FICUS_SEED picks the victims.
func TestStrictFoldersUnderFaults(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "git")
	for _, size := range []int{3, 5} {
		t.Run(fmt.Sprint(size, " voters"), func(t *testing.T) {
			t.Parallel()
			hosts := strictLAN(t, size, "fresh")
			workloads := []workload{newRegister(hosts), newCounter(hosts), newPushes(hosts)}
			work(t, hosts, workloads, true, func() {})
			for _, h := range hosts {
				h.Sync()
				h.ExpectConflicts()
			}
			seed, _ := strconv.ParseUint(os.Getenv("FICUS_SEED"), 10, 64)
			random, rounds := rand.New(rand.NewPCG(seed, uint64(size))), 1
			if os.Getenv("FICUS_SOAK") != "" {
				rounds = 10
			}
			for range rounds {
				work(t, hosts, workloads, false, func() { injectFaults(hosts, random) })
			}
		})
	}
}

// injectFaults applies each fault to a minority, for long enough to be put out of the view.
func injectFaults(hosts []*host, random *rand.Rand) {
	const lasting, between = 6 * time.Second, 2 * time.Second
	for _, fault := range []string{"partition", "kill", "pause"} {
		var victims []*host
		for _, i := range random.Perm(len(hosts))[:len(hosts)/2] {
			victims = append(victims, hosts[i])
		}
		each := func(do func(*host)) {
			for _, h := range victims {
				do(h)
			}
		}
		switch time.Sleep(between); fault {
		case "partition":
			isolate(hosts, victims...)
			time.Sleep(lasting)
			isolate(hosts)
		case "kill":
			each((*host).Kill)
			time.Sleep(lasting)
			each((*host).Start)
		case "pause":
			each((*host).Pause)
			time.Sleep(lasting)
			each((*host).Resume)
		}
		each((*host).AwaitView)
	}
}

// work runs the workloads during the faults, and until each has since succeeded on every
// node: twice without faults, when no step may fail.
func work(t *testing.T, hosts []*host, workloads []workload, calm bool, faults func()) {
	enough := 1
	if calm {
		enough = 2
	}
	var over atomic.Bool
	var workers sync.WaitGroup
	var done, failed atomic.Int64
	for i, h := range hosts {
		for j, w := range workloads {
			workers.Go(func() {
				random, last := rand.New(rand.NewPCG(uint64(i), uint64(j))), time.Now()
				for since := 0; since < enough && !t.Failed(); time.Sleep(time.Duration(random.IntN(100)) * time.Millisecond) {
					if !over.Load() {
						last = time.Now()
					}
					err := w.step(h, random)
					switch {
					case err == nil:
						if done.Add(1); over.Load() {
							since++
						}
					case calm || time.Since(last) > rig.Timeout:
						t.Errorf("%s: %T: %v", h.Name, w, err)
					default:
						failed.Add(1)
					}
				}
			})
		}
	}
	func() {
		defer workers.Wait()
		defer over.Store(true)
		faults()
	}()
	t.Logf("%d steps succeeded, and %d failed", done.Load(), failed.Load())
	for _, w := range workloads {
		w.verify(t, hosts)
	}
}

// register is a file that is read and replaced whole.
type register struct {
	began   time.Time
	written atomic.Int64
	mu      sync.Mutex
	history []porcupine.Operation
}

// access is a read, or a write of a value.
type access struct {
	write bool
	value string
}

func newRegister(hosts []*host) *register {
	hosts[0].Write("s/register/value", "0")
	return &register{began: time.Now()}
}

func (r *register) step(h *host, random *rand.Rand) (err error) {
	op, path := porcupine.Operation{Call: int64(time.Since(r.began))}, h.Path("s/register/value")
	a := access{write: random.IntN(3) == 0}
	if a.write {
		a.value = fmt.Sprint(r.written.Add(1))
		if err := os.WriteFile(path+a.value, []byte(a.value), 0o644); err != nil {
			return err
		}
		err = os.Rename(path+a.value, path)
	} else {
		data, err := os.ReadFile(path)
		if a.value = string(data); err != nil {
			return err
		}
	}
	if op.Input, op.Return = a, int64(time.Since(r.began)); err != nil {
		op.Return = math.MaxInt64 // it may take effect at any time, or never
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.history = append(r.history, op)
	return err
}

var registerModel = porcupine.Model{
	Init: func() any { return "0" },
	Step: func(state, input, _ any) (bool, any) {
		a := input.(access)
		return a.write || a.value == state, a.value
	},
}

func (r *register) verify(t *testing.T, _ []*host) {
	if result := porcupine.CheckOperationsTimeout(registerModel, r.history, rig.Timeout); result != porcupine.Ok {
		t.Errorf("porcupine says %s of\n%v", result, r.history)
	}
	stale := []porcupine.Operation{{Input: access{true, "1"}, Call: 1, Return: 2}, {Input: access{false, "0"}, Call: 3, Return: 4}}
	if porcupine.CheckOperations(registerModel, stale) {
		t.Error("porcupine takes a history that is wrong")
	}
}

// counter is a file that is raised under flock.
type counter struct {
	mu        sync.Mutex
	confirmed map[int]bool
	unknown   int
	twice     []int
}

func newCounter(hosts []*host) *counter {
	hosts[0].Write("s/counter/n", fmt.Sprintf("%8d", 0))
	return &counter{confirmed: map[int]bool{}}
}

func readCounter(file *os.File) (int, error) {
	text := make([]byte, 8)
	if _, err := file.ReadAt(text, 0); err != nil {
		return 0, err
	}
	return strconv.Atoi(strings.TrimSpace(string(text)))
}

func (c *counter) step(h *host, _ *rand.Rand) error {
	file, err := os.OpenFile(h.Path("s/counter/n"), os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	for err = syscall.EINTR; errors.Is(err, syscall.EINTR); {
		err = syscall.Flock(int(file.Fd()), syscall.LOCK_EX)
	}
	n := 0
	if err == nil {
		n, err = readCounter(file)
	}
	if err != nil {
		return err
	}
	_, err = file.WriteAt(fmt.Appendf(nil, "%8d", n+1), 0)
	err = errors.Join(err, syscall.Flock(int(file.Fd()), syscall.LOCK_UN))
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case err != nil:
		c.unknown++
	case c.confirmed[n+1]:
		c.twice = append(c.twice, n+1)
	default:
		c.confirmed[n+1] = true
	}
	return err
}

func (c *counter) verify(t *testing.T, hosts []*host) {
	for _, h := range hosts {
		n, err := strconv.Atoi(h.Sh("cat s/counter/n"))
		if rig.Check(t, err); len(c.twice) > 0 || n < len(c.confirmed) || n > len(c.confirmed)+c.unknown {
			t.Errorf("%s counts %d, after %d increments and %d that failed; these were reached twice: %v", h.Name, n, len(c.confirmed), c.unknown, c.twice)
		}
	}
}

// pushes has every node add commits to one branch of a bare repository.
type pushes struct {
	mu       sync.Mutex
	accepted []string
}

func newPushes(hosts []*host) *pushes {
	hosts[0].Sh(`git init -q --bare -b main s/repo.git; git -C s/repo.git config gc.auto 0; git -C s/repo.git config receive.autogc false
		git init -q -b main ../first; cd ../first; git commit -q --allow-empty -m first; git push -q ../mnt/s/repo.git main`)
	for _, h := range hosts {
		h.Sh("git clone -q --no-local s/repo.git ../work")
	}
	return &pushes{}
}

// push reports a rejected non-fast-forward push as outrun, which is no failure.
func (p *pushes) push(h *host) (outrun bool, err error) {
	r := rig.Exec(h.t, filepath.Join(h.Root, "work"), h.Env(), "bash", "-ec", `git fetch -q; git reset -q --hard origin/main
		echo $RANDOM$RANDOM > "$0"; git add .; git commit -qm "$0"; git push -q origin main; git rev-parse HEAD`, h.Name)
	if r.Status != 0 {
		return strings.Contains(r.Err, "rejected]") && !strings.Contains(r.Err, "unpack") && !strings.Contains(r.Err, "No route"), errors.New(r.Err)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.accepted = append(p.accepted, strings.TrimSpace(r.Out))
	return false, nil
}

func (p *pushes) step(h *host, random *rand.Rand) error {
	time.Sleep(time.Duration(random.IntN(1000)) * time.Millisecond)
	if outrun, err := p.push(h); !outrun {
		return err
	}
	return nil
}

func (p *pushes) verify(t *testing.T, hosts []*host) {
	if t.Logf("%d pushes were accepted so far", len(p.accepted)); len(p.accepted) == 0 {
		t.Error("that is none")
	}
	// A victim may have left its lock, which a person would clear.
	hosts[0].Sh("rm -f s/repo.git/HEAD.lock s/repo.git/refs/heads/main.lock")
	for _, h := range hosts {
		_, err := p.push(h)
		rig.Check(t, err)
		log := h.Sh("cd s/repo.git; git fsck --no-dangling; git rev-list main")
		for _, commit := range p.accepted {
			if !strings.Contains(log, commit) {
				t.Errorf("%s lacks the commit %s, which was accepted", h.Name, commit)
			}
		}
	}
}
