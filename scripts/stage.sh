#!/usr/bin/env bash
# Usage: stage.sh FICUS MD2MAN PREFIX DEST
# Puts the manual, completions and systemd unit in DEST, for a ficus in PREFIX/bin.
set -euo pipefail

ficus=$1 md2man=$2 prefix=$3 dest=$4
put() { install -D -m 644 /dev/stdin "$dest/$1"; }

{
	printf '%s\n' '% ficus 1' '' '# NAME' '' 'ficus - a peer-to-peer replicated filesystem' '' '# DESCRIPTION'
	sed '1d; /^<!--/d; s/\[\([^]]*\)\]([a-z/-]*\.md[#a-z-]*)/\1/g' docs/commands.md
} | "$md2man" | gzip -9n | put share/man/man1/ficus.1.gz
"$ficus" completion bash | put share/bash-completion/completions/ficus
"$ficus" completion fish | put share/fish/vendor_completions.d/ficus.fish
# zsh loads the file as a function's body at the first Tab; it then takes over.
{ echo '#compdef ficus' && "$ficus" completion zsh; } | put "share/zsh/${ZSH_FOLDER:-site-functions}/_ficus"
env -u FICUS_HOME -u FICUS_NAME -u FICUS_LISTEN -u FICUS_METRICS "$ficus" service print "$prefix/bin/ficus" | put "${UNIT_FOLDER:-share}/systemd/user/ficus.service"
shopt -s nullglob
for page in LICENSE *.md docs/*.md docs/*.png docs/internals/*; do
	put "share/doc/ficus/$page" <"$page"
done
