package blob

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"ficus/api"
)

func goSources(b *testing.B) (files [][]byte) {
	root, err := exec.Command("go", "env", "GOROOT").Output()
	check(b, err)
	check(b, filepath.WalkDir(strings.TrimSpace(string(root))+"/src/", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		data, err := os.ReadFile(path)
		if len(data) > 0 && len(data) < 64<<10 {
			files = append(files, data)
		}
		return err
	}))
	return files
}

// BenchmarkInlineLimit stores the small files of Go's source, and reads them back.
func BenchmarkInlineLimit(b *testing.B) {
	files := goSources(b)
	for _, limit := range []int{0, 256, 1 << 10, 4 << 10, 64 << 10} {
		b.Run(fmt.Sprint(limit), func(b *testing.B) {
			var writing, reading time.Duration
			buf := make([]byte, api.MaxBlob)
			for b.Loop() {
				f := open(b, b.TempDir())
				f.inlineLimit = limit
				session, ids, start := f.Begin(), make([]api.BlobID, len(files)), time.Now()
				for i, data := range files {
					var err error
					ids[i], err = session.Put(0, data)
					check(b, err)
				}
				check(b, f.table.Sync())
				writing += time.Since(start)
				start = time.Now()
				for _, id := range ids {
					_, err := f.Get(id, buf)
					check(b, err)
				}
				reading += time.Since(start)
				check(b, f.close())
			}
			b.ReportMetric(writing.Seconds()*1000/float64(b.N), "write-ms")
			b.ReportMetric(reading.Seconds()*1000/float64(b.N), "read-ms")
			b.ReportMetric(float64(len(files)), "files")
		})
	}
}
