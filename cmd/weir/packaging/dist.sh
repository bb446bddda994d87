#!/bin/sh
# Builds an archive and a .deb for each architecture named, into dist/. "make dist" runs it in the
# root of the checkout, and sets GO, NFPM and MAINTAINER.
set -eu

packaging=cmd/weir/packaging
dist=$PWD/dist
VERSION=$(sh $packaging/version.sh)
# With the commit's time on every file, a commit always gives the same bytes.
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export VERSION SOURCE_DATE_EPOCH

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
rm -rf "$dist"
mkdir "$dist"

changelog() {
	printf 'weir (%s) unstable; urgency=medium\n\n  * The changes are in the git history.\n\n -- %s  %s\n' \
		"$VERSION" "$MAINTAINER" "$(date -u -R -d "@$SOURCE_DATE_EPOCH")"
}

# build ARCH builds $work/weir-ARCH, unless that exists.
build() {
	[ -e "$work/weir-$1" ] ||
		CGO_ENABLED=0 GOOS=linux GOARCH=$1 $GO build -trimpath -buildvcs=false -ldflags "-s -w -X main.version=$VERSION" -o "$work/weir-$1" ./cmd/weir
}

# weir prints its own man page and completions, so one of the binaries has to run on this machine.
native=$work/weir-$($GO env GOHOSTARCH)
if [ "$($GO env GOHOSTOS)" = linux ]; then
	build "$($GO env GOHOSTARCH)"
else
	native=$work/weir-native
	GOOS= GOARCH= $GO build -buildvcs=false -ldflags "-X main.version=$VERSION" -o "$native" ./cmd/weir
fi

for ARCH; do
	name=weir-$VERSION-linux-$ARCH
	root=$work/$name
	mkdir -p "$root/packaging"
	build "$ARCH"
	cp "$work/weir-$ARCH" "$root/weir"
	"$native" man >"$root/packaging/weir.1"
	for shell in bash zsh fish; do
		"$native" completion $shell >"$root/packaging/weir.$shell"
	done
	cp -R LICENSE README.md docs "$root"
	for file in weir.toml weir.service sysctl.conf grafana.json; do
		cp $packaging/$file "$root/packaging"
	done
	chmod -R u=rwX,go=rX "$root"
	find "$root" -exec touch -d "@$SOURCE_DATE_EPOCH" {} +
	tar -C "$work" --sort=name --owner=0 --group=0 --numeric-owner -czf "$dist/$name.tar.gz" "$name"

	cp -R $packaging/deb "$root"
	changelog | gzip -9n >"$root/deb/changelog.gz"
	gzip -9n <"$root/packaging/weir.1" >"$root/deb/weir.1.gz"
	chmod -R u=rwX,go=rX "$root/deb"
	(cd "$root" && ARCH=$ARCH "$NFPM" package --packager deb --config deb/nfpm.yaml --target "$dist/weir_${VERSION}_$ARCH.deb")
done

cd "$dist"
sha256sum -- *.deb *.tar.gz >SHA256SUMS
