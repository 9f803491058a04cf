package kv

import (
	"os"
	"regexp"
	"testing"
)

func TestTrimUnmapsTablesAndKeepsThemReadable(t *testing.T) {
	dir := t.TempDir()
	filled(t, dir)
	db, table := open(t, dir)
	rss := regexp.MustCompile(`(?s)` + regexp.QuoteMeta(db.dir) + `/\d+\.sst\n.*?Rss: +(\d+) kB`)
	resident := func() bool {
		mappings, err := os.ReadFile("/proc/self/smaps")
		check(t, err)
		return string(rss.FindSubmatch(mappings)[1]) != "0"
	}
	for range 2 {
		check(t, db.badger.VerifyChecksum()) // reads through the mapping, as compaction does
		before := resident()
		if db.trimLater(); !before || resident() {
			t.Fatalf("resident before: %v, after: %v", before, resident())
		}
		model{"1500": []byte("value 1500.")}.compare(t, table, "1500", "1500", 2)
	}
}
