#!/usr/bin/env bash
# Usage: need.sh COMMAND:PACKAGE...
# Installs the Debian packages whose commands are missing, or says how to.
# For a package without a command, give the full path of one of its files.
set -euo pipefail

missing=()
for need in "$@"; do
	[[ $need == /* && -e ${need%%:*} ]] || PATH=$PATH:/usr/sbin:/sbin command -v "${need%%:*}" >/dev/null || missing+=("${need#*:}")
done
[ ${#missing[@]} -gt 0 ] || exit 0

as_root=()
if [ "$(id -u)" -ne 0 ]; then
	# sudo may ask for a password only where someone can answer.
	if [ -t 0 ]; then as_root=(sudo); else as_root=(sudo -n); fi
fi
if command -v apt-get >/dev/null && "${as_root[@]}" true 2>/dev/null; then
	echo "Installing ${missing[*]}" >&2
	if "${as_root[@]}" apt-get update -qq &&
		"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null; then
		exit 0
	fi
fi
echo "Some packages are missing, and could not be installed. As root, run:" >&2
echo "  apt-get update && apt-get install -y ${missing[*]}" >&2
exit 1
