#!/bin/sh
# Checks what "make dist" has built for this machine, without installing it. It needs dpkg and systemd.
set -eu

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd dist
sha256sum --check --quiet SHA256SUMS
arch=$(dpkg --print-architecture)
dpkg-deb --extract weir_*_"$arch".deb "$work"
version=$(dpkg-deb --field weir_*_"$arch".deb Version)
dpkg --validate-version "$version"
tar -xzOf "weir-$version-linux-$arch.tar.gz" "weir-$version-linux-$arch/weir" | cmp - "$work/usr/bin/weir"

cd "$work"
usr/bin/weir version | grep -F "weir $version "
usr/bin/weir config check --config etc/weir/weir.toml --data "$work/data"
usr/bin/weir man >weir.1
gzip -dc usr/share/man/man1/weir.1.gz | sed 1d >packaged.1 # the first line has the date
sed 1d weir.1 | cmp - packaged.1
usr/bin/weir completion bash | cmp - usr/share/bash-completion/completions/weir
usr/bin/weir completion zsh | cmp - usr/share/zsh/vendor-completions/_weir
usr/bin/weir completion fish | cmp - usr/share/fish/vendor_completions.d/weir.fish

# systemd-analyze wants the program to exist, and only warns of a key that it does not know.
sed "s|/usr/bin/weir|$work&|" usr/lib/systemd/system/weir.service >weir.service
if ! complaints=$(systemd-analyze verify ./weir.service 2>&1) || echo "$complaints" | grep -q weir.service; then
	echo "$complaints" >&2
	exit 1
fi
