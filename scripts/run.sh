#!/usr/bin/env bash
# Usage: run.sh FICUS DIR
# Leaves a volume mounted at DIR: the one that belongs there, or else a new one.
set -euo pipefail

ficus=$1
dir=${2/#\~/$HOME} # make does not expand a tilde

if ! problem=$("$ficus" mount "$dir" 2>&1); then
	case $problem in
	*"no volume is known"*) "$ficus" init "$dir" ;;
	*) echo "$problem" >&2 && exit 1 ;;
	esac
fi
"$ficus" status
printf '\nUse %s like any folder. `%s --help` lists the commands, and `%s stop` unmounts it.\n' "$dir" "$ficus" "$ficus"
