package faulttest

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/rig"
)

// work is programs that write in one folder, and what they were promised.
type work struct {
	node    *rig.Node
	dir     string
	running sync.WaitGroup
	stop    context.CancelFunc
	failed  atomic.Pointer[error]

	blocks, rows atomic.Int64 // fsynced, and committed
	files, saves atomic.Int64 // closed, and renamed into place
	// A crash leaves a prefix of history, so an fsync also covers all before it.
	syncedFiles, syncedSaves atomic.Int64
	closedAt                 []time.Time
	slowestSync              time.Duration
}

const blockSize = 21_001

func fileSize(i int64) int { return []int{100, 3000, 0, 70_000, 400_000}[i%5] }

func (w *work) name(kind string, i int64) string { return fmt.Sprintf("%s/%s-%d", w.dir, kind, i) }

func (w *work) saved(i int64) []byte {
	return append(fmt.Appendf(nil, "%d\n", i), noise(w.name("save", i), 150_000)...)
}

func startWork(n *rig.Node, dir, journalMode string) *work {
	ctx, stop := context.WithCancel(context.Background())
	w := &work{node: n, dir: dir, stop: stop}
	n.T.Cleanup(stop)
	n.Write(dir+"/saved", string(w.saved(0)))
	n.Sh(fmt.Sprintf("cd %s; sync saved; sqlite3 db 'pragma journal_mode=%s; create table t(id integer primary key, pad)'", dir, journalMode))
	for _, step := range []func(int64) error{w.appendBlock, w.closeFile, w.saveOver, w.churn} {
		w.running.Go(func() {
			for i := int64(1); ctx.Err() == nil; i++ {
				if err := step(i); err != nil {
					w.failed.CompareAndSwap(nil, &err)
					return
				}
				time.Sleep(10 * time.Millisecond)
			}
		})
	}
	w.running.Go(func() { w.insertRows(ctx) })
	return w
}

func (w *work) appendBlock(i int64) error {
	// With a pause, the last moments before a crash rest on the timed commits alone.
	if i%16 == 0 {
		time.Sleep(300 * time.Millisecond)
	}
	files, saves := w.files.Load(), w.saves.Load()
	file, err := os.OpenFile(w.node.Path(w.dir+"/log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	if _, err = file.Write(noise(w.name("block", i), blockSize)); err == nil {
		began := time.Now()
		err = file.Sync()
		w.slowestSync = max(w.slowestSync, time.Since(began))
	}
	if err == nil {
		w.blocks.Store(i)
		w.syncedFiles.Store(files)
		w.syncedSaves.Store(saves)
	}
	return errors.Join(err, file.Close())
}

func (w *work) closeFile(i int64) error {
	err := os.WriteFile(w.node.Path(w.name("file", i)), noise(w.name("file", i), fileSize(i)), 0o644)
	if err == nil {
		w.closedAt = append(w.closedAt, time.Now())
		w.files.Store(i)
	}
	return err
}

func (w *work) saveOver(i int64) error {
	draft := w.node.Path(w.dir + "/saved.tmp")
	err := os.WriteFile(draft, w.saved(i), 0o644)
	if err == nil {
		err = os.Rename(draft, w.node.Path(w.dir+"/saved"))
	}
	if err == nil {
		w.saves.Store(i)
	}
	return err
}

// churn makes tombstones to collect, and garbage in the packs.
func (w *work) churn(i int64) error {
	dir := w.node.Path(w.name("passing", i))
	if err := os.Mkdir(dir, 0o755); err != nil {
		return err
	}
	return errors.Join(os.WriteFile(filepath.Join(dir, "file"), noise(dir, 500_000), 0o644), os.RemoveAll(dir))
}

func (w *work) insertRows(ctx context.Context) {
	sqlite := w.node.Command("sqlite3", "-bail", w.node.Path(w.dir+"/db"))
	input, inErr := sqlite.StdinPipe()
	output, outErr := sqlite.StdoutPipe()
	err := errors.Join(inErr, outErr, sqlite.Start())
	if err == nil {
		for i, lines := int64(1), bufio.NewScanner(output); ctx.Err() == nil; i++ {
			fmt.Fprintf(input, "insert into t values(%d, randomblob(3000));\n.print done\n", i)
			if !lines.Scan() {
				break
			}
			w.rows.Store(i)
			time.Sleep(20 * time.Millisecond)
		}
		err = errors.Join(input.Close(), sqlite.Wait())
	}
	if err != nil {
		w.failed.CompareAndSwap(nil, &err)
	}
}

func (w *work) end() {
	w.stop()
	w.running.Wait()
}

// verify checks the promises at a node. Files closed before a moment must be there too.
func (w *work) verify(n *rig.Node, closedBefore time.Time) {
	t := n.T
	t.Helper()
	log, err := os.ReadFile(n.Path(w.dir + "/log"))
	if int64(len(log)) < w.blocks.Load()*blockSize {
		t.Fatalf("%s: the log has %d bytes of %d synced blocks: %v", w.dir, len(log), w.blocks.Load(), err)
	}
	for i, rest := int64(1), bytes.NewBuffer(log); rest.Len() > 0; i++ {
		if !bytes.HasPrefix(noise(w.name("block", i), blockSize), rest.Next(blockSize)) {
			t.Fatalf("%s: block %d of the log is not what was written", w.dir, i)
		}
	}
	for i, closed := range w.closedAt {
		// A file waits for the commit under way and then its own, however slow the disk is.
		i, old := int64(i+1), closed.Add(2*w.slowestSync).Before(closedBefore)
		if synced := i <= w.syncedFiles.Load(); (synced || old) && !hasNoise(n, w.name("file", i), fileSize(i)) {
			t.Fatalf("%s is lost; synced: %t, closed long enough: %t, slowest fsync: %v", w.name("file", i), synced, old, w.slowestSync)
		}
	}
	saved, err := os.ReadFile(n.Path(w.dir + "/saved"))
	line, _, _ := strings.Cut(string(saved), "\n")
	if i, _ := strconv.ParseInt(line, 10, 64); i < w.syncedSaves.Load() || !bytes.Equal(saved, w.saved(i)) {
		t.Fatalf("%s: the saved file has %d bytes and begins %.20q, after %d synced saves: %v", w.dir, len(saved), line, w.syncedSaves.Load(), err)
	}
	rows := w.rows.Load()
	// The write clears away a journal that the crash left cold, and that no peer has.
	query := fmt.Sprintf("pragma integrity_check; select count(*) from t where id <= %d; insert into t values(-1, 0)", rows)
	rig.Equal(t, w.dir+": the database", n.Sh("sqlite3 "+w.dir+"/db '"+query+"'"), fmt.Sprint("ok\n", rows))
}

// keepCollecting is `ficus gc --keep-history 0s` in a loop, but never starts a daemon.
func keepCollecting(ctx context.Context, n *rig.Node) {
	client, err := control.Dial(n.Home)
	if err != nil {
		return
	}
	defer func() { _ = client.Close() }()
	for ; err == nil; time.Sleep(50 * time.Millisecond) {
		_, err = client.Collect(ctx, &control.CollectRequest{Target: &control.Target{Path: []byte(n.Dir)}, KeepHistory: new(int64)})
	}
}
