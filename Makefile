# `make help` lists the targets.

DIR ?= $(HOME)/Ficus
TESTFLAGS ?=
FUZZTIME ?= 30s
VERSION := $(shell git describe --tags --always --dirty 2>/dev/null)
TOOLS := $(CURDIR)/.tools
NEED := scripts/need.sh
TEST_TOOLS := jq:jq fusermount3:fuse3 git:git sqlite3:sqlite3 setfattr:attr ip:iproute2 nft:nftables mkfs.ext4:e2fsprogs gcc:build-essential

# Tools are pinned here, which keeps their dependencies out of go.mod.
golangci-lint := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
buf := github.com/bufbuild/buf/cmd/buf@v1.75.0
protoc-gen-go := google.golang.org/protobuf/cmd/protoc-gen-go@v1.36.12
protoc-gen-go-grpc := google.golang.org/grpc/cmd/protoc-gen-go-grpc@v1.6.2

export PATH := $(PATH):/usr/sbin:/sbin

.PHONY: bench build run test soak fuzz demo lint generate clean help

build: ## build bin/ficus
	CGO_ENABLED=0 go build -ldflags '-X ficus/cmd/ficus/internal/commands.release=$(VERSION)' -o bin/ficus ./cmd/ficus

run: build ## leave a volume mounted at DIR (default ~/Ficus)
	@$(NEED) fusermount3:fuse3
	@scripts/run.sh bin/ficus "$(DIR)"

test: ## run the tests, with the race detector
	@$(NEED) $(TEST_TOOLS)
	go test -race -timeout 14m $(TESTFLAGS) ./...
	go test -timeout 14m $(TESTFLAGS) ./reconcile/internal/sim

soak: ## run the long forms of the crash and random tests, as root
	@$(NEED) $(TEST_TOOLS)
	FICUS_SOAK=1 go test -count 1 -timeout 3h -parallel 8 -run '^TestCrash|FullFromOwnWrites' ./cmd/ficus/internal/faulttest
	FICUS_SOAK=1 go test -count 1 -timeout 1h -run Rebuild ./reconcile
	FICUS_SOAK=1 go test -count 1 -timeout 3h ./reconcile/internal/sim ./reconcile/resolve/...
	FICUS_SOAK=1 go test -count 1 -timeout 1h -run Differential ./cmd/ficus/internal/posixtest

fuzz: ## run each fuzz target for FUZZTIME (default 30s)
	@set -e; for dir in $$(grep -rl --include '*_test.go' '^func Fuzz' . | xargs -n 1 dirname | sort -u); do \
		for target in $$(sed -n 's/^func \(Fuzz[A-Za-z]*\).*/\1/p' $$dir/*_test.go); do \
			echo "$$dir $$target"; go test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) $$dir; \
		done; \
	done

demo: build ## play the main story with two nodes; TREE=folder starts from a copy of it
	@scripts/demo.sh bin/ficus "$(TREE)"

bench: build ## measure beside rsync, Unison, Syncthing and bindfs, as root; BENCHFLAGS=-help lists options
	@$(NEED) rsync:rsync unison:unison syncthing:syncthing bindfs:bindfs fusermount3:fuse3 ip:iproute2 git:git sqlite3:sqlite3
	go build -o bin/bench ./scripts/bench
	unshare --net --mount bin/bench $(BENCHFLAGS)

lint: $(TOOLS)/golangci-lint ## run go vet and golangci-lint
	go vet ./...
	$(TOOLS)/golangci-lint run

generate: $(TOOLS)/buf $(TOOLS)/protoc-gen-go $(TOOLS)/protoc-gen-go-grpc ## remake the generated code
	PATH="$(TOOLS):$$PATH" buf generate

clean: ## remove what was built
	rm -rf bin $(TOOLS)

help: ## list the targets
	@sed -n 's/^\([a-z]*\):.*## /\1\t/p' Makefile | expand -t 10

$(TOOLS)/%: Makefile
	GOBIN=$(TOOLS) go install $($*)
	@touch $@
