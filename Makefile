# `make help` lists the targets.

DIR ?= $(HOME)/Ficus
TESTFLAGS ?=
VERSION := $(shell git describe --tags --always --dirty 2>/dev/null)
TOOLS := $(CURDIR)/.tools
NEED := scripts/need.sh
TEST_TOOLS := fusermount3:fuse3 git:git sqlite3:sqlite3 setfattr:attr ip:iproute2 nft:nftables mkfs.ext4:e2fsprogs gcc:build-essential

# Tools are pinned here, which keeps their dependencies out of go.mod.
golangci-lint := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
buf := github.com/bufbuild/buf/cmd/buf@v1.75.0
protoc-gen-go := google.golang.org/protobuf/cmd/protoc-gen-go@v1.36.12
protoc-gen-go-grpc := google.golang.org/grpc/cmd/protoc-gen-go-grpc@v1.6.2

export PATH := $(PATH):/usr/sbin:/sbin

.PHONY: build run test demo lint generate clean help

build: ## build bin/ficus
	CGO_ENABLED=0 go build -ldflags '-X ficus/cmd/ficus/internal/commands.release=$(VERSION)' -o bin/ficus ./cmd/ficus

run: build ## leave a volume mounted at DIR (default ~/Ficus)
	@$(NEED) fusermount3:fuse3
	@scripts/run.sh bin/ficus "$(DIR)"

test: ## run the tests, with the race detector
	@$(NEED) $(TEST_TOOLS)
	go test -race -timeout 14m $(TESTFLAGS) ./...

demo: build ## play the main story with two nodes; TREE=folder starts from a copy of it
	@scripts/demo.sh bin/ficus "$(TREE)"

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
