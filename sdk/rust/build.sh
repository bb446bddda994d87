#!/bin/sh
# Usage: sh build.sh PROJECT OUTPUT.wasm
#
# Builds a Cargo project for Wasm with the first rustc that has the target, which is often not the
# first on PATH. Set RUSTC to choose one, and CARGO_TARGET_DIR to move PROJECT/target.
set -eu
project=$1 output=$2 sdk=$(dirname "$0") target=wasm32-unknown-unknown
work=${CARGO_TARGET_DIR:-$project/target}

has_target() {
  [ -d "$("$1" --print target-libdir --target $target 2>/dev/null)" ]
}

find_rustc() (
  if [ -n "${RUSTC:-}" ]; then
    has_target "$RUSTC" && command -v "$RUSTC"
    return
  fi
  IFS=:
  for folder in $PATH /usr/bin; do
    has_target "$folder/rustc" && echo "$folder/rustc" && return
  done
  return 1
)

if ! rustc=$(find_rustc); then
  cat >&2 <<END
Found no ${RUSTC:-rustc} with the $target target. Install it with one of:
  rustup target add $target
  apt-get install rustc cargo libstd-rust-dev-wasm32 lld
END
  exit 1
fi

# A cargo works only with a rustc of about its own age, so it must be the one beside it.
cargo=$(dirname "$rustc")/cargo
if [ -x "$cargo" ]; then
  # Cargo names the module after the crate, and tells that name only in its JSON.
  built=$(RUSTC=$rustc "$cargo" build --release --target $target --target-dir "$work" \
    --manifest-path "$project/Cargo.toml" --message-format json-render-diagnostics)
  module=$(printf '%s\n' "$built" | sed -n 's|.*/\([^/"]*\.wasm\)".*|\1|p' | tail -n 1)
  cp "$work/$target/release/${module:?Cargo.toml needs the crate-type cdylib}" "$output"
else
  echo "There is no cargo beside $rustc, so the SDK is the only crate that can be used." >&2
  mkdir -p "$work"
  set -- --edition 2021 --target $target -C opt-level=3 -C codegen-units=1
  "$rustc" "$@" --crate-type rlib --crate-name weir --out-dir "$work" "$sdk/src/lib.rs"
  "$rustc" "$@" --crate-type cdylib --crate-name plugin -C lto -C strip=debuginfo \
    --extern weir="$work/libweir.rlib" -o "$output" "$project/src/lib.rs"
fi
