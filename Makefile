GO      ?= go
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null)
LINT    := bin/golangci-lint-v2.15.0
NFPM    := bin/nfpm-v2.48.0

.PHONY: build run cluster plugins go-plugins test race lint dist clean
.PHONY: reliability simulate power-loss kill without-fsync disk-trouble overload fuzz soak compat simulate-cluster node-failures

# The Go build cache makes this quick when nothing changed.
build:
	CGO_ENABLED=0 $(GO) build -trimpath -ldflags '-X main.version=$(VERSION)' -o bin/weir ./cmd/weir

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
GO_WASM := GOOS=wasip1 GOARCH=wasm $(GO) build -trimpath -buildvcs=false -buildmode=c-shared

plugins: $(PLUGINS)/tenant-rust.wasm $(PLUGINS)/tenant-c.wasm $(PLUGINS)/tenant-assemblyscript.wasm go-plugins

# The examples that need only Go.
go-plugins: | $(PLUGINS)
	$(GO_WASM) -o $(PLUGINS)/tenant-go.wasm ./$(TENANT)/go
	CGO_ENABLED=0 $(GO) build -trimpath -buildvcs=false -o $(PLUGINS)/tenant-process ./$(TENANT)/go
	$(GO_WASM) -o $(PLUGINS)/ratelimit.wasm ./sdk/examples/ratelimit
	$(GO_WASM) -o $(PLUGINS)/redact.wasm ./sdk/examples/redact

$(PLUGINS)/tenant-rust.wasm: $(wildcard $(foreach crate,$(TENANT)/rust sdk/rust,$(crate)/Cargo.toml $(crate)/src/*)) sdk/rust/build.sh | $(PLUGINS)
	CARGO_TARGET_DIR=$(TOOLS)/cargo sh sdk/rust/build.sh $(TENANT)/rust $@

$(PLUGINS)/tenant-c.wasm: $(TENANT)/c/tenant.c sdk/c/weir.c sdk/c/weir.h sdk/c/build.sh | $(PLUGINS)
	sh sdk/c/build.sh $@ -Werror $<

$(PLUGINS)/tenant-assemblyscript.wasm: $(TENANT)/assemblyscript/tenant.ts $(wildcard sdk/assemblyscript/*.ts) sdk/assemblyscript/asconfig.json $(ASC) | $(PLUGINS)
	$(ASC) $< --config sdk/assemblyscript/asconfig.json --outFile $@

$(ASC): sdk/assemblyscript/package.json
	@command -v npm >/dev/null || { echo "AssemblyScript needs Node.js and npm: apt-get install nodejs npm" >&2; exit 1; }
	mkdir -p $(TOOLS) && cp $< $(TOOLS)
	cd $(TOOLS) && npm install --include=dev --no-package-lock --ignore-scripts --no-audit --no-fund
	touch $@

$(PLUGINS):
	mkdir -p $@

test:
	CGO_ENABLED=0 $(GO) test -timeout 30m ./...

# The race detector needs a C compiler.
race:
	CGO_ENABLED=1 $(GO) test -race -timeout 60m ./...

# The long forms of the tests in docs/reliability.md. "make test" has the quick ones.
LONG     := CGO_ENABLED=0 $(GO) test -count=1 -v -timeout 0
FOR      ?= 10m
KILLS    ?= 200
CROWD    ?= 10000
CAP      ?= 512
FUZZTIME ?= 1m
SOAK     ?= 20m
FAILURES ?= 60

reliability: simulate power-loss kill without-fsync disk-trouble overload fuzz soak compat simulate-cluster node-failures

simulate:
	$(LONG) ./core/internal/simulation -run TestHistories -simulation.for $(FOR)

power-loss:
	$(LONG) ./core/internal/simulation -run 'TestPowerLoss$$' -simulation.for $(FOR)

kill:
	$(LONG) ./cmd/weir -run TestKillAtAnyMoment -kills $(KILLS)

without-fsync:
	.ci/without-fsync

# It needs strace.
disk-trouble:
	$(LONG) -tags peers ./core/internal/store/... ./core/internal/broker ./cmd/weir -run 'Disk|Shortage|FailedWrite|Damage|Salvage|Torn|StoreCheck'

overload:
	$(LONG) ./cmd/weir -run TestOverload -crowd $(CROWD) -cap $(CAP)

fuzz:
	GO='$(GO)' .ci/fuzz $(FUZZTIME)

soak:
	$(LONG) ./cmd/weir -run TestSoak -soak $(SOAK)

compat:
	$(LONG) ./cmd/weir ./wasm ./sdk/go/wire ./plugins/process -run Compat

simulate-cluster:
	$(LONG) ./core/internal/simulation -run TestCluster -simulation.for $(FOR)

node-failures:
	$(LONG) ./cmd/weir -run TestAClusterOutlivesEachNode -failures $(FAILURES)

lint: $(LINT)
	$(LINT) run ./...

$(LINT):
	CGO_ENABLED=0 GOBIN=$(CURDIR)/bin $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
	mv bin/golangci-lint $@

ARCHES     ?= amd64 arm64
MAINTAINER ?= Weir maintainers <>

dist: $(NFPM)
	GO='$(GO)' NFPM='$(CURDIR)/$(NFPM)' MAINTAINER="$(MAINTAINER)" sh cmd/weir/packaging/dist.sh $(ARCHES)

$(NFPM):
	CGO_ENABLED=0 GOBIN=$(CURDIR)/bin $(GO) install github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
	mv bin/nfpm $@

clean:
	rm -rf bin dist
