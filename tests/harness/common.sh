# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# Paths and helpers shared by the scripts that run on the host.

top=$(realpath "$(dirname "${BASH_SOURCE[0]}")/../..")
harness=$top/tests/harness
cache=${XDG_CACHE_HOME:-$HOME/.cache}/dm-thresher
export top harness cache

# Debian keeps depmod and modprobe off an ordinary user's path.
PATH=$PATH:/usr/sbin:/sbin

note() {
	echo "${0##*/}: $*" >&2
}

die() {
	note "$@"
	exit 125
}

# Print the calling script's header comment.
usage() {
	sed -n '3,/^$/s/^# \?//p' "$0"
}

# package_field PACKAGE FIELD
package_field() {
	local value

	value=$(dpkg-query -W -f "\${$2}" "$1" 2>/dev/null) || true
	[[ $value ]] || die "$1 is not installed; run 'make deps'"
	echo "$value"
}

# cached DIR COMMAND...
# Run COMMAND in a new DIR, unless an earlier call finished doing so. Of
# several callers one does the work and the others wait for it.
cached() {
	local dir=$1

	shift
	[[ -e $dir/.complete ]] && return
	mkdir -p "${dir%/*}"
	(
		flock 9
		[[ -e $dir/.complete ]] && exit
		rm -rf "$dir"
		mkdir "$dir"
		cd "$dir" || exit
		"$@" >&2
		touch .complete
	) 9>"$dir.lock"
}
