# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=sh
# Shared by the scripts of this folder; copy it along with them.

# The character ranges below mean ASCII.
export LC_ALL=C

die() {
	printf '%s: %s\n' "${0##*/}" "$*" >&2
	exit 1
}

# Print the calling script's header comment.
help() {
	sed -n '3,/^$/s/^# \{0,1\}//p' "$0"
}

usage() {
	help >&2
	exit 2
}

case ${1-} in
-h | --help) help; exit ;;
esac
command -v dmsetup >/dev/null || die "dmsetup is not installed"

# dmsetup splits tables and messages at spaces, so a word is checked before it
# goes into one.
check_device_name() {
	case $1 in
	'' | -* | *[!A-Za-z0-9#+.:=@_-]*)
		die "bad device name '$1': use letters, digits and #+.:=@_-, and no leading -" ;;
	esac
}

# check_snapshot ID_OR_NAME
check_snapshot() {
	case $1 in
	'' | -* | *[!A-Za-z0-9._+:-]*)
		die "bad snapshot name '$1': use letters, digits and ._+:-, and no leading -" ;;
	esac
	[ ${#1} -le 63 ] || die "bad snapshot name '$1': longer than 63 characters"
}

is_number() {
	case $1 in
	'' | *[!0-9]*) return 1 ;;
	esac
}

# find_device NAME_OR_PATH TARGET: print the name of a device of that target.
find_device() (
	name=${1#/dev/mapper/}
	check_device_name "$name"
	table=$(dmsetup table "$name" 2>/dev/null) || {
		dmsetup version >/dev/null || die "cannot use device-mapper; are you root?"
		die "there is no device '$name'"
	}
	case $table in
	*" $2 "*) echo "$name" ;;
	*) die "'$name' is not a $2 device" ;;
	esac
)

# info NAME FIELDS: for example major,minor, which it prints as 253:0.
info() {
	dmsetup info --columns --noheadings --separator : -o "$2" "$1"
}

# field KEY LINE: the value in a line of key=value.
field() (
	value=" $2"
	value=${value#*" $1="}
	echo "${value%% *}"
)

# try WHAT DMSETUP_ARG...: on failure, dmsetup has only an error number to show.
# The cause is in the kernel log.
try() {
	what=$1
	shift
	seen=$(dmesg 2>/dev/null | tail -n 1)
	dmsetup "$@" && return
	dmesg 2>/dev/null | seen=$seen awk '
		/device-mapper: / { news = news $0 "\n" }
		$0 == ENVIRON["seen"] { news = "" }
		END { printf "%s", news }' >&2
	die "cannot $what"
}

# remove_device NAME ADVICE: with retries, since udev may have it open for a moment.
remove_device() {
	dmsetup remove --retry "$1" 2>/dev/null && return
	[ "$(info "$1" open)" -eq 0 ] || die "'$1' is in use: $2"
	try "remove '$1'" remove "$1"
}
