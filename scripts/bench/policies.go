//go:build linux

package main

import (
	"path/filepath"
	"strconv"
)

// policies counts the bytes that an afternoon's work sends: a checkout, and then five
// rounds of an edit, a build into the tree, and a line in a 1 MiB log that is saved whole.
func policies() {
	table("Policies", "policies", "bytes sent")
	for _, set := range []struct{ name, script string }{
		{"none", ""},
		{"`build/` local", `"$2" policy set "$1" build/ --local`},
		{"and `*.log` within an hour", `"$2" policy set "$1" build/ --local; "$2" policy set "$1" '*.log' --within 1h`},
	} {
		scoped(func(dir string) {
			p := ficusPair(dir)
			run(p.nodes[0].env, "bash", "-euc", set.script, "bash", p.from, *ficusBinary)
			p.sync()
			before := traffic("lo")
			sh(`cp -r "$2/cmd/gofmt" "$2/go" "$2/net" "$1"; cd "$1/gofmt"; mkdir build; rm -r *_test.go testdata
				printf 'package main\n\nimport "net/http"\n\nfunc main() { println(http.ListenAndServe(mark, nil)) }\n' > build.go`, p.from, tree)
			for i := range 5 {
				sh(`cd "$1/gofmt"; echo "package main; const mark = \"$2\"" > mark.go
					go build -o build/program build.go mark.go; head -c 1M /dev/urandom > work.log; echo "$2" > done`, p.from, strconv.Itoa(i))
				sh(`until cmp -s "$1" "$2"; do sleep 0.05; done`, filepath.Join(p.from, "gofmt/done"), filepath.Join(p.to, "gofmt/done"))
			}
			p.sync()
			row(set.name, byteSize(traffic("lo")-before))
			sh(`diff -r --exclude=build "$1" "$2"; test -e "$2/gofmt/build" -o -n "$3"`, p.from, p.to, set.script)
		})
	}
}
