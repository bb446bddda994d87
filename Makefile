GO      ?= go
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null)
LINT    := bin/golangci-lint-v2.15.0

.PHONY: build run test race lint clean

# The Go build cache makes this quick when nothing changed.
build:
	CGO_ENABLED=0 $(GO) build -trimpath -ldflags '-X main.version=$(VERSION)' -o bin/weir ./cmd/weir

run: build
	bin/weir serve $(ARGS)

test:
	CGO_ENABLED=0 $(GO) test ./...

# The race detector needs a C compiler.
race:
	CGO_ENABLED=1 $(GO) test -race ./...

lint: $(LINT)
	$(LINT) run ./...

$(LINT):
	CGO_ENABLED=0 GOBIN=$(CURDIR)/bin $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
	mv bin/golangci-lint $@

clean:
	rm -rf bin
