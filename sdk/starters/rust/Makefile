# Cargo knows what has changed.
.PHONY: plugin.wasm clean

plugin.wasm:
	sh weir/build.sh . $@

clean:
	rm -rf plugin.wasm target
