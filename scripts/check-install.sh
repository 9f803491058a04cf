#!/usr/bin/env bash
# Usage: check-install.sh DEB
# Has an ordinary user play the main story with the .deb, and with `make install` from a
# clone. It needs root, and private mount and network namespaces, which keep the system as it is.
set -euo pipefail

deb=$(realpath "$1") checkout=$PWD work=$(mktemp -d) goroot=$(go env GOROOT)
trap 'umount -l "$work/dev" "$work/usr" 2>/dev/null; rm -rf "$work"' EXIT
chmod 755 "$work"
mkdir "$work"/{dev,usr,home}

git clone -q "file://$checkout" "$work/clone"
make -s -C "$work/clone" install PREFIX="$work/prefix" TOOLS="$TOOLS"
cp scripts/{demo,need}.sh "$work"
rm -r "$work/clone"

# What dpkg installs goes to overlays, and /dev/fuse is opened to all as udev would.
mount -t tmpfs none "$work/usr"
for dir in usr var; do
	mkdir "$work/usr/$dir"{,.work}
	mount -t overlay none -o "lowerdir=/$dir,upperdir=$work/usr/$dir,workdir=$work/usr/$dir.work" "/$dir"
done
dpkg --install "$deb"
mount -t tmpfs none "$work/dev"
mknod -m 666 "$work/dev/fuse" c 10 229
mount --bind "$work/dev/fuse" /dev/fuse
chown nobody "$work/home"

cd "$work/home"
for ficus in /usr/bin/ficus "$work/prefix/bin/ficus"; do
	echo "== $ficus"
	unshare --net bash -c 'ip link set lo up && exec setpriv --reuid nobody --regid nogroup --clear-groups "$@"' bash \
		env -i PATH="/usr/bin:/bin:$goroot/bin" HOME="$PWD" timeout 300 bash "$work/demo.sh" "$ficus" ""
done
systemd-analyze verify --man=no /usr/lib/systemd/user/ficus.service
zcat "$work/prefix/share/man/man1/ficus.1.gz" | grep -c 'ficus strict on' >/dev/null
echo "Both installations work."
