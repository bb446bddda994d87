ASC := node_modules/.bin/asc

.PHONY: clean

plugin.wasm: $(shell find . -name node_modules -prune -o -name '*.ts' -print) asconfig.json $(ASC)
	$(ASC) plugin.ts --outFile $@

$(ASC): package.json
	@command -v npm >/dev/null || { echo "AssemblyScript needs Node.js and npm: apt-get install nodejs npm" >&2; exit 1; }
	npm install --prefix . --include=dev --no-audit --no-fund
	touch $@

clean:
	rm -f plugin.wasm
