#!/bin/sh
# Prints the version of the checkout in the working directory, in a form that dpkg takes and that
# rises with every commit. VERSION overrides it.
#
#   no git  <  no tag              <  v1.2.0-rc1  <  v1.2.0  <  three commits later
#   0.0.0      0.0.0+git57.gabc1234   1.2.0~rc1      1.2.0      1.2.0+git3.gabc1234
set -eu

version=${VERSION:-0.0.0}
suffix=
if [ -z "${VERSION:-}" ] && [ -e .git ] && commit=$(git rev-parse --short HEAD 2>/dev/null); then
	range=HEAD
	if tag=$(git describe --tags --match 'v[0-9]*' --abbrev=0 2>/dev/null); then
		version=$tag range=$tag..HEAD
	fi
	commits=$(git rev-list --count "$range")
	[ "$commits" = 0 ] || suffix=+git$commits.g$commit
	git diff --quiet HEAD || suffix=$suffix+dirty
fi

version=$(printf %s "${version#v}" | tr - '~')$suffix
case $version in
'' | [!0-9]* | *[!A-Za-z0-9.+~]*)
	echo "\"$version\" cannot be a package's version; write one like 1.2.0" >&2
	exit 1
	;;
esac
echo "$version"
