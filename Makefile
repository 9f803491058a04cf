# `make help` lists the targets.

DIR ?= $(HOME)/Ficus
TESTFLAGS ?=
FUZZTIME ?= 30s
PREFIX ?= $(if $(filter 0,$(shell id -u)),/usr/local,$(HOME)/.local)
OUT := bin/ficus
# A package's version must begin with a digit, and grow.
VERSION := $(or $(patsubst v%,%,$(shell git describe --tags --dirty 2>/dev/null)),0.$(or $(shell git rev-list --count HEAD 2>/dev/null),0)+$(or $(shell git describe --always --dirty=.dirty 2>/dev/null),source))
TOOLS := $(CURDIR)/.tools
NEED := scripts/need.sh
TEST_TOOLS := jq:jq perl:perl-base fusermount3:fuse3 git:git sqlite3:sqlite3 sqlcipher:sqlcipher ldb:rocksdb-tools /usr/lib/python3/dist-packages/plyvel:python3-plyvel svnadmin:subversion gio:libglib2.0-bin setfattr:attr setfacl:acl ip:iproute2 nft:nftables mkfs.ext4:e2fsprogs gcc:build-essential strace:strace chromium:chromium

# Tools are pinned here, which keeps their dependencies out of go.mod.
golangci-lint := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
buf := github.com/bufbuild/buf/cmd/buf@v1.75.0
apidiff := golang.org/x/exp/cmd/apidiff@v0.0.0-20261211212107-2c960c75c82f
nfpm := github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
go-md2man := github.com/cpuguy83/go-md2man/v2@v2.0.7
protoc-gen-go := google.golang.org/protobuf/cmd/protoc-gen-go@v1.36.12
protoc-gen-go-grpc := google.golang.org/grpc/cmd/protoc-gen-go-grpc@v1.6.2

export PATH := $(PATH):/usr/sbin:/sbin

.PHONY: bench breaking build check-install dist install run quick test soak fuzz demo screenshot lint generate clean help

# The tags leave out what would slow every command's start.
build: ## build bin/ficus
	CGO_ENABLED=0 go build -trimpath -tags grpcnotrace,urfave_cli_no_docs -ldflags '$(STRIP) -X ficus/cmd/ficus/internal/commands/cmdline.release=$(VERSION)' -o $(OUT) ./cmd/ficus

install: build $(TOOLS)/go-md2man ## install in PREFIX (default ~/.local, or /usr/local for root)
	install -D $(OUT) "$(DESTDIR)$(PREFIX)/bin/ficus"
	scripts/stage.sh $(OUT) $(TOOLS)/go-md2man "$(PREFIX)" "$(DESTDIR)$(PREFIX)"
	@command -v fusermount3 >/dev/null || echo "Ficus needs FUSE. As root, run: apt-get install fuse3"
	@case ":$$PATH:" in *":$(PREFIX)/bin:"*) ;; *) echo "Add $(PREFIX)/bin to your PATH." ;; esac

dist: build $(TOOLS)/go-md2man $(TOOLS)/nfpm ## make archives and .deb packages in dist/, for amd64 and arm64
	scripts/dist.sh $(OUT) $(TOOLS) $(VERSION)

check-install: dist ## have an ordinary user run the .deb, and an installation from a clone; as root
	@$(NEED) fusermount3:fuse3 jq:jq ip:iproute2 systemd-analyze:systemd
	TOOLS=$(TOOLS) unshare --mount scripts/check-install.sh dist/*_$$(dpkg --print-architecture).deb

run: build ## leave a volume mounted at DIR (default ~/Ficus)
	@$(NEED) fusermount3:fuse3
	@scripts/run.sh bin/ficus "$(DIR)"

# These run daemons for minutes, and need root, namespaces or a browser.
SYSTEM_TESTS := e2e|faulttest|mixtest|nettest|pagetest|posixtest

quick: ## run the tests that need no root, browser or namespaces, in about a minute
	@$(NEED) git:git
	go test -short $(TESTFLAGS) $$(go list ./... | grep -vE '/($(SYSTEM_TESTS))$$')

# The race detector would make these take too long, or their daemons miss their deadlines.
UNRACED := UnderFaults|RandomHistories|JudgeCatches|ThePage|CrashInABigMerge|CrashByPowerCut|TestPromises|TestAGarbledSector|FullFromOwnWrites|TestScale|HugeFile|Trickles|Format1Opens|GitDoes|DraftMatches|WaitsOutABurst|ExactRestore|GivesWayByWorth|KeepsToItsShare|BusyDatabase|FeaturesMixed|RandomGit
UNRACED_PACKAGES = $(sort $(dir $(shell grep -rlE --include '*_test.go' '^func \w*($(UNRACED))' .)))

# Go's cache of results does not see the binary that the tests of daemons build.
test: ## run the tests, with the race detector
	@$(NEED) $(TEST_TOOLS)
	go test -race -count 1 -timeout 30m -skip '$(UNRACED)' $(TESTFLAGS) ./...
	go test -count 1 -timeout 30m -run '$(UNRACED)' $(TESTFLAGS) $(UNRACED_PACKAGES)

soak: ## run the long forms of the crash and random tests, as root
	@$(NEED) $(TEST_TOOLS)
	FICUS_SOAK=1 go test -count 1 -timeout 3h -parallel 8 -run '^TestCrash|GarbledSector|FullFromOwnWrites' ./cmd/ficus/internal/faulttest
	FICUS_SOAK=1 go test -count 1 -timeout 1h -run 'Rebuild|ExactRestore' ./reconcile
	FICUS_SOAK=1 go test -count 1 -timeout 3h ./reconcile/internal/sim ./reconcile/resolve/...
	FICUS_SOAK=1 go test -count 1 -timeout 1h -run Differential ./cmd/ficus/internal/posixtest
	FICUS_SOAK=1 go test -count 1 -timeout 2h ./cmd/ficus/internal/mixtest
	FICUS_SOAK=1 go test -count 1 -timeout 2h -run RandomGit ./cmd/ficus/internal/e2e
	FICUS_SOAK=1 go test -count 1 -timeout 1h -run StrictFolders ./cmd/ficus/internal/nettest
	FICUS_SOAK=1 go test -count 1 -timeout 1h -run ManyConflicts ./cmd/ficus/internal/pagetest

fuzz: ## run each fuzz target for FUZZTIME (default 30s)
	@set -e; for dir in $$(grep -rl --include '*_test.go' '^func Fuzz' . | xargs -n 1 dirname | sort -u); do \
		for target in $$(sed -n 's/^func \(Fuzz[A-Za-z]*\).*/\1/p' $$dir/*_test.go); do \
			echo "$$dir $$target"; go test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) $$dir; \
		done; \
	done

demo: build ## play the main story with two nodes; TREE=folder starts from a copy of it
	@scripts/demo.sh bin/ficus "$(TREE)"

screenshot: ## renew docs/web-page.png from a real daemon's web page
	@$(NEED) fusermount3:fuse3 chromium:chromium
	go test -count 1 -run '^TestScreenshot$$' ./cmd/ficus/internal/pagetest -screenshot "$(CURDIR)/docs/web-page.png"

bench: build ## measure beside rsync, Unison, Syncthing and bindfs, as root; BENCHFLAGS=-help lists options
	@$(NEED) rsync:rsync unison:unison syncthing:syncthing bindfs:bindfs fusermount3:fuse3 ip:iproute2 git:git sqlite3:sqlite3
	go build -o bin/bench ./scripts/bench
	unshare --net --mount bin/bench $(BENCHFLAGS)

lint: $(TOOLS)/golangci-lint ## run go vet and golangci-lint
	go vet ./...
	GOOS=darwin go build ./...
	$(TOOLS)/golangci-lint run

# At each release, renew the baseline of the Go API: go run ./scripts/goapi >api/testdata/go-api.txt
breaking: $(TOOLS)/buf $(TOOLS)/apidiff ## check that the .proto files still read format 1, and that the last release's Go API holds
	$(TOOLS)/buf breaking --against api/testdata/format1.binpb
	@mkdir -p bin/_api/old bin/_api/new && cp api/testdata/go-api.txt bin/_api/old/api.go
	go run ./scripts/goapi >bin/_api/new/api.go
	$(TOOLS)/apidiff -incompatible ./bin/_api/old ./bin/_api/new >bin/_api/incompatible
	@! grep . bin/_api/incompatible

generate: $(TOOLS)/buf $(TOOLS)/protoc-gen-go $(TOOLS)/protoc-gen-go-grpc ## remake the generated code, and the reference in docs/commands.md
	PATH="$(TOOLS):$$PATH" buf generate
	go test ./cmd/ficus/internal/commands -run Manual -update

clean: ## remove what was built
	rm -rf bin dist $(TOOLS)

help: ## list the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 16

$(TOOLS)/%: Makefile
	GOBIN=$(TOOLS) go install $($*)
	@touch $@
