SOURCES := $(wildcard *.c)

.PHONY: clean

plugin.wasm: $(SOURCES) $(wildcard *.h weir/*) Makefile
	sh weir/build.sh $@ $(SOURCES)

clean:
	rm -f plugin.wasm
