#!/usr/bin/env bash
# Usage: dist.sh FICUS TOOLS VERSION
# Makes a static archive and a .deb in dist/, for amd64 and for arm64.
set -euo pipefail

ficus=$1 tools=$2 version=$3
rm -rf dist
for arch in amd64 arm64; do
	name=ficus-$version-linux-$arch
	GOOS=linux GOARCH=$arch make --no-print-directory build OUT="dist/$name/bin/ficus" STRIP=-s
	scripts/stage.sh "$ficus" "$tools/go-md2man" /usr/local "dist/$name"
	tar -C dist --owner 0 --group 0 -czf "dist/$name.tar.gz" "$name"

	install -D "dist/$name/bin/ficus" dist/usr/bin/ficus
	ZSH_FOLDER=vendor-completions UNIT_FOLDER=lib scripts/stage.sh "$ficus" "$tools/go-md2man" /usr dist/usr
	install -m 644 LICENSE dist/usr/share/doc/ficus/copyright
	ARCH=$arch VERSION=$version "$tools/nfpm" package --config scripts/nfpm.yaml --packager deb --target dist/
	rm -r "dist/$name" dist/usr
done
(cd dist && sha256sum -- * >SHA256SUMS)
