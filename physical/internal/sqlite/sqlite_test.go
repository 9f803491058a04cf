package sqlite_test

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"ficus/physical/internal/sqlite"
)

// The checkpoint leaves stale frames behind the WAL's end, and the small cache
// makes SQLite write in the middle of the last transaction.
const history = `pragma cache_size=5; create table t(n, pad);
	insert into t select value, randomblob(700) from generate_series(1, 400);
	pragma wal_checkpoint(restart); update t set n = -n where n % 50 = 0; insert into t values(0, randomblob(9000));
	begin; update t set n = 1 where n < 200; insert into t select 2, randomblob(700) from generate_series(1, 99);`

func section(data []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data)))
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func run(dir string, args ...string) error {
	command := exec.Command("sqlite3", args...)
	command.Dir = dir
	return command.Run()
}

func TestRecoveryGivesTheBytesThatSQLiteDoes(t *testing.T) {
	if _, err := exec.LookPath("sqlite3"); err != nil && os.Getenv("CI") == "" {
		t.Skip("needs sqlite3")
	}
	for _, c := range []struct {
		pragmas, suffix string
		recovered       func(database, log *io.SectionReader) (*io.SectionReader, error)
	}{
		{"pragma journal_mode=wal;", "-wal", sqlite.Checkpointed},
		{"pragma page_size=512; pragma journal_mode=wal;", "-wal", sqlite.Checkpointed},
		{"pragma page_size=1024;", "-journal", sqlite.RolledBack},
		{"pragma synchronous=off; pragma journal_mode=persist;", "-journal", sqlite.RolledBack},
	} {
		dir := t.TempDir()
		file := func(name string) []byte {
			data, err := os.ReadFile(filepath.Join(dir, name))
			check(t, err)
			return data
		}
		check(t, run(dir, "-bail", "live", c.pragmas+history, ".shell cp live db; cp live"+c.suffix+" log"))
		database, whole := file("db"), file("log")
		logs := [][]byte{whole, whole[:10], whole[:len(whole)/9], whole[:len(whole)/2]}
		for _, at := range []int{0, len(whole) / 20} {
			logs = append(logs, bytes.Join([][]byte{whole[:at], bytes.Repeat([]byte{7}, 999), whole[at+999:]}, nil))
		}
		for i, log := range logs {
			name := fmt.Sprint("copy", i)
			check(t, os.WriteFile(filepath.Join(dir, name), database, 0o644))
			check(t, os.WriteFile(filepath.Join(dir, name+c.suffix), log, 0o644))
			_ = run(dir, name, "pragma schema_version") // half a journal may leave it unreadable
			recovered, err := c.recovered(section(database), section(log))
			check(t, err)
			got, err := io.ReadAll(recovered)
			check(t, err)
			if want := file(name); !bytes.Equal(got, want) || i == 0 && bytes.Equal(got, database) {
				t.Errorf("%s log %d: %d bytes became %d, and SQLite's %d", c.pragmas, i, len(database), len(got), len(want))
			}
		}
	}
}
