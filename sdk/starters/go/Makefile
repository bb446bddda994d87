GO ?= go
# The project stands alone, also inside a workspace or a repository.
export GOWORK := off
BUILD := $(GO) build -trimpath -buildvcs=false

# The Go build cache knows what has changed.
.PHONY: plugin.wasm process clean

plugin.wasm:
	GOOS=wasip1 GOARCH=wasm $(BUILD) -buildmode=c-shared -o $@ .

# -mod=mod fills in go.sum.
process:
	CGO_ENABLED=0 $(BUILD) -mod=mod -o plugin-process .

clean:
	rm -f plugin.wasm plugin-process
