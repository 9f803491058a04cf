#!/usr/bin/env bash
# Two nodes on loopback work apart, reconcile, and resolve a conflict.
# Usage: demo.sh FICUS [TREE], where TREE is a folder to start from.
set -euo pipefail

ficus=$(realpath "$1")
tree=${2:-}
work=$(mktemp -d)
port=$((20000 + RANDOM % 10000))

laptop() { FICUS_HOME=$work/home/laptop FICUS_NAME=laptop FICUS_LISTEN=127.0.0.1:$port timeout 300 "$ficus" "$@"; }
desk() { FICUS_HOME=$work/home/desk FICUS_NAME=desk FICUS_LISTEN=127.0.0.1:$((port + 1)) timeout 300 "$ficus" "$@"; }
step() { printf '\n== %s\n' "$*"; }
show() {
	printf '$ %s\n' "$1"
	eval "$1"
}
clean_up() {
	cd /
	laptop stop || true
	desk stop || true
	chmod -R u+w "$work"
	rm -rf --one-file-system "$work"
}
trap clean_up EXIT

"$(dirname "$0")/need.sh" fusermount3:fuse3 git:git sqlite3:sqlite3
[ -z "$tree" ] || tree=$(realpath "$tree")
cd "$work"

step "The laptop makes a volume, and the desk joins"
show 'laptop init A'
[ -z "$tree" ] || show 'cp -r --no-preserve=mode "$tree" A/tree'
show 'mkdir A/notes; for n in plan shopping diary old; do echo "$n" > A/notes/$n.txt; done'
show 'desk join "$(laptop invite A)" B'
show 'diff -r A B'

step "They work apart, and both edit plan.txt"
show 'desk offline'
show 'echo "go by train" >> A/notes/plan.txt; echo milk >> A/notes/shopping.txt; rm A/notes/old.txt; echo hi > A/new.txt'
show 'echo "go by bike" >> B/notes/plan.txt; mv B/notes/shopping.txt B/list.txt; echo rain >> B/notes/diary.txt'
show 'laptop stop; desk stop; laptop mount A; desk mount B'
show 'desk status'

step "They meet: everything merges but that file"
show 'desk online; desk sync'
show 'diff -r A B || true'
show 'laptop conflicts'
[ "$(diff -rq A B)" = "Files A/notes/plan.txt and B/notes/plan.txt differ" ]

step "The laptop settles it for both"
show 'laptop resolve A/notes/plan.txt --theirs; laptop sync'
show 'diff -r A B; cat A/notes/plan.txt'

step "It is a real filesystem"
mkdir A/code
printf 'module hello\n' >A/code/go.mod
printf 'package main\n\nfunc main() { println("built in a Ficus volume") }\n' >A/code/main.go
show '(cd A/code; git init -q; git add .; git -c user.name=demo -c user.email=demo@example.invalid commit -qm first; git gc -q; git fsck)'
show '(cd A/code; go build -buildvcs=false; ./hello)'
show 'sqlite3 A/data.db "pragma journal_mode=wal; create table t(n); insert into t values (42)"; laptop sync'
show 'sqlite3 B/data.db "select n from t"'

step "With the daemons stopped, the files can still be had"
show 'cp -a A before; laptop stop; desk stop'
show 'desk export B after; diff -r before after'

step "Done"
