GO      ?= go
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null)

# The binary, the tests, the programs that they build and the linter are all compiled as a release is, so they share
# the build cache. -trimpath also lets checkouts in different folders share it.
override GOFLAGS := $(shell $(GO) env GOFLAGS) -trimpath
export GOFLAGS
export CGO_ENABLED := 0

# Each version of a tool is installed once, for all checkouts.
CACHE          ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/weir
LINT_VERSION   := v2.15.0
NFPM_VERSION   := v2.48.0
MQTTJS_VERSION := 5.17.0
ASC_VERSION    := $(shell sed -n 's/.*"assemblyscript": "\(.*\)".*/\1/p' sdk/assemblyscript/package.json)
LINT           := $(CACHE)/golangci-lint-$(LINT_VERSION)/golangci-lint
NFPM           := $(CACHE)/nfpm-$(NFPM_VERSION)/nfpm
MQTTJS         := $(CACHE)/npm/mqtt@$(MQTTJS_VERSION)

APIDIFF_VERSION := v0.0.0-20261121134650-e1094eeca1b5
APIDIFF         := $(CACHE)/apidiff-$(APIDIFF_VERSION)/apidiff
RELEASES        := $(shell cat cmd/weir/e2e/testdata/releases.txt)

.PHONY: build run cluster plugins go-plugins test test-tools releases race race-in-process race-end-to-end race-full lint ci-full dist clean
.PHONY: reliability simulate power-loss kill connector-faults without-fsync disk-trouble overload bystander connector-speed fuzz soak compat simulate-cluster node-failures

# The Go build cache makes this quick when nothing changed.
build:
	$(GO) build -ldflags '-X main.version=$(VERSION)' -o bin/weir ./cmd/weir

run: build
	bin/weir serve $(ARGS)

# Three nodes on this machine, until Ctrl-C.
cluster: build
	sh cmd/weir/packaging/local-cluster.sh $(ARGS)

PLUGINS := bin/plugins
TENANT  := sdk/examples/tenant
# The go command and the linter do not look into a folder whose name begins with a dot.
TOOLS   := bin/.tools
ASC     := $(TOOLS)/node_modules/.bin/asc
GO_WASM := GOOS=wasip1 GOARCH=wasm $(GO) build -buildvcs=false -buildmode=c-shared

plugins: $(PLUGINS)/tenant-rust.wasm $(PLUGINS)/tenant-c.wasm $(PLUGINS)/tenant-assemblyscript.wasm go-plugins

# The examples that need only Go.
go-plugins: | $(PLUGINS)
	$(GO_WASM) -o $(PLUGINS)/tenant-go.wasm ./$(TENANT)/go
	$(GO) build -buildvcs=false -o $(PLUGINS)/tenant-process ./$(TENANT)/go
	$(GO_WASM) -o $(PLUGINS)/ratelimit.wasm ./sdk/examples/ratelimit
	$(GO_WASM) -o $(PLUGINS)/redact.wasm ./sdk/examples/redact

$(PLUGINS)/tenant-rust.wasm: $(wildcard $(foreach crate,$(TENANT)/rust sdk/rust,$(crate)/Cargo.toml $(crate)/src/*)) sdk/rust/build.sh | $(PLUGINS)
	CARGO_TARGET_DIR=$(TOOLS)/cargo sh sdk/rust/build.sh $(TENANT)/rust $@

$(PLUGINS)/tenant-c.wasm: $(TENANT)/c/tenant.c sdk/c/weir.c sdk/c/weir.h sdk/c/build.sh | $(PLUGINS)
	sh sdk/c/build.sh $@ -Werror $<

$(PLUGINS)/tenant-assemblyscript.wasm: $(TENANT)/assemblyscript/tenant.ts $(wildcard sdk/assemblyscript/*.ts) sdk/assemblyscript/asconfig.json $(ASC) | $(PLUGINS)
	$(ASC) $< --config sdk/assemblyscript/asconfig.json --outFile $@

$(ASC): sdk/assemblyscript/package.json | $(CACHE)/npm/assemblyscript@$(ASC_VERSION)
	rm -rf $(TOOLS)/node_modules && mkdir -p $(TOOLS)
	ln -s $|/node_modules $(TOOLS)/node_modules
	touch $@

# The folder gets its name only once the package is complete.
$(CACHE)/npm/%:
	@command -v npm >/dev/null || { echo "$* needs Node.js and npm: apt-get install nodejs npm" >&2; exit 1; }
	npm install --prefix $@.partial --no-package-lock --ignore-scripts --no-audit --no-fund $*
	mv $@.partial $@

$(PLUGINS):
	mkdir -p $@

# TAGS adds the tests that need other programs; see docs/testing.md.
TAGS ?=
# Many tests wait for timers and fsyncs, so more tests run at once than there are cores, to keep the cores busy.
# Go cannot see all the inputs of a test that builds a program, so no result is taken from its cache.
# "make lint" runs vet.
TEST := $(GO) test -count=1 -vet=off -p 3 -parallel 8 -tags '$(TAGS)'

test:
	$(TEST) -timeout 30m ./...

# What the tests with tags need, apart from the system's packages.
test-tools: plugins releases $(MQTTJS)
export NODE_PATH := $(MQTTJS)/node_modules

# The released commits, built for the tests tagged "release". Those tests find them through TOOL_CACHE.
releases: $(RELEASES:%=$(CACHE)/release-%/weir)
export TOOL_CACHE := $(CACHE)

$(CACHE)/release-%/weir: $(APIDIFF)
	GO='$(GO)' .ci/build-release $* $(@D) $(APIDIFF)

$(APIDIFF):
	GOBIN=$(@D) $(GO) install golang.org/x/exp/cmd/apidiff@$(APIDIFF_VERSION)

# The race detector needs a C compiler.
RACE := CGO_ENABLED=1 $(TEST) -race -timeout 60m

# The end-to-end tests that also run a broker built with the race detector.
RACE_END_TO_END := TestAClusterOutlivesEachNode|TestSIGTERMTellsClientsAndKeepsTheirState|TestReloadOfPasswordsAndACL|TestCertificatesReloadWithoutDroppingAnyone

# The end-to-end tests mostly wait, so the two parts run side by side.
race:
	$(MAKE) --no-print-directory -j 2 race-in-process race-end-to-end TAGS=

race-in-process:
	$(RACE) -short $$($(GO) list ./... | grep -Ev '/cmd/weir(/e2e)?$$')

race-end-to-end:
	$(RACE) -short ./cmd/weir/e2e -run '^($(RACE_END_TO_END))$$'

# A broker built with the race detector needs a core to itself, for example to compile a plugin within its time limit.
race-full:
	$(RACE) -p 1 -parallel 2 ./...

ci-full:
	.ci/run full

# The long forms of the tests in docs/reliability.md. "make test" has the quick ones.
LONG     := $(GO) test -count=1 -v -timeout 0
FOR      ?= 10m
KILLS    ?= 200
CROWD    ?= 10000
CAP      ?= 512
BACKLOG  ?= 5120
FAULTS   ?= 100
FUZZTIME ?= 1m
SOAK     ?= 20m
FAILURES ?= 60

reliability: simulate power-loss kill connector-faults without-fsync disk-trouble overload fuzz soak compat simulate-cluster node-failures

simulate:
	$(LONG) ./core/internal/simulation -run TestHistories -simulation.for $(FOR)

power-loss:
	$(LONG) ./core/internal/simulation -run 'TestPowerLoss$$' -simulation.for $(FOR)

kill:
	$(LONG) ./cmd/weir/e2e -run TestKillAtAnyMoment -kills $(KILLS)

# It needs Mosquitto, PostgreSQL and kcat.
connector-faults:
	$(LONG) -tags mosquitto,peers ./cmd/weir/e2e -parallel 4 -run 'UnderFaults|TestAnotherNodeTakesOver' -faults $(FAULTS)

without-fsync:
	.ci/without-fsync

# It needs strace.
disk-trouble:
	$(LONG) -tags peers ./core/internal/store/... ./core/internal/broker ./cmd/weir ./cmd/weir/e2e -run 'Disk|Shortage|FailedWrite|Damage|Salvage|Torn|StoreCheck'

overload:
	$(LONG) -tags overload ./cmd/weir/e2e -parallel 1 -run TestOverload -crowd $(CROWD) -cap $(CAP) -backlog $(BACKLOG)

# It reports times, so run it on a quiet machine. LOAD selects the benchmarks.
LOAD ?= .*
bystander:
	$(LONG) ./cmd/weir/e2e -run '^$$' -benchtime 1x -bench 'BystanderOf$(LOAD)'

# The same holds for this. It needs Mosquitto and PostgreSQL.
connector-speed:
	$(LONG) -tags mosquitto,peers ./cmd/weir/e2e -run '^$$' -benchtime 1x -bench 'Bridge|PostgresSink'

fuzz:
	GO='$(GO)' .ci/fuzz $(FUZZTIME)

soak:
	$(LONG) ./cmd/weir/e2e -run TestSoak -soak $(SOAK)

compat: releases
	$(LONG) ./cmd/weir ./wasm ./sdk/go/wire ./plugins/process -run Compat
	$(LONG) -tags release ./cmd/weir/e2e -run '^Test(Released|RollingUpgrade)'

simulate-cluster:
	$(LONG) ./core/internal/simulation -run TestCluster -simulation.for $(FOR)

node-failures:
	$(LONG) ./cmd/weir/e2e -run TestAClusterOutlivesEachNode -failures $(FAILURES)

lint: $(LINT)
	$(LINT) run ./...

$(LINT):
	GOBIN=$(@D) $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

ARCHES     ?= amd64 arm64
MAINTAINER ?= Weir maintainers <>

dist: $(NFPM)
	GO='$(GO)' NFPM='$(NFPM)' MAINTAINER="$(MAINTAINER)" sh cmd/weir/packaging/dist.sh $(ARCHES)

$(NFPM):
	GOBIN=$(@D) $(GO) install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)

clean:
	rm -rf bin dist
