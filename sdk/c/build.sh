#!/bin/sh
# Usage: sh build.sh OUTPUT.wasm SOURCES_AND_FLAGS...
#
# Builds a plugin and the SDK with clang and wasi-libc. Set CLANG to choose the compiler.
set -eu
output=$1 sdk=$(dirname "$0") clang=${CLANG:-clang}
shift

# With the stack first in memory, its overflow traps instead of overwriting variables.
compile() {
  "$clang" --target=wasm32-wasi -mexec-model=reactor -O2 -Wl,--stack-first,-z,stack-size=262144 "$@"
}

# A misspelled hook has no prototype, and would otherwise just never be asked.
compile -Wall -Wextra -Werror=missing-prototypes -I "$sdk" -o "$output" "$sdk/weir.c" "$@" && exit

if ! echo '#include <stdlib.h>' | compile -x c -o "$output.probe" - 2>/dev/null; then
  cat >&2 <<END
$clang cannot build for wasm32-wasi. Install what it needs:
  apt-get install clang lld wasi-libc libclang-rt-dev-wasm32
or install the WASI SDK, and set CLANG to its bin/clang.
END
fi
rm -f "$output.probe"
exit 1
