# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# The setting of the command's tests: that of fixture.sh, with the volume made
# by the command and its files kept under $T. These guests have no udev.

# shellcheck source=tests/guest/fixture.sh
. "$TOP/tests/guest/fixture.sh"

export THRESHER_ROOT=$T/root
unset DM_DISABLE_UDEV
# shellcheck disable=SC2034 # for the tests
readonly ETC=$THRESHER_ROOT/etc/thresher USAGE=2 MISSING=3 BUSY=4 FULL=5 DAMAGED=6 REFUSED=7

# create [MASTER_SIZE [POOL_SIZE [OPTION...]]]: every sector of "vol" has stamp 1.
create() {
	master=$(make_disk "${1:-2M}")
	pool=$(make_disk "${2:-64M}")
	drive write "$master" 1
	thresher create vol "$master" "$pool" "${@:3}"
}

# create_blank NAME [MASTER_SIZE [POOL_SIZE [SECTOR_BYTES]]]
create_blank() {
	thresher create "$1" "$(make_disk "${2:-2M}" "${4:-512}")" "$(make_disk "${3:-64M}")"
}

# map NAME TABLE [OPTION...]: with its node, which dmsetup would leave to udev.
map() {
	DM_DISABLE_UDEV=1 dmsetup create "$1" --table "${@:2}"
}

# in_lvm DEVICES COMMAND ARG...: on those devices alone.
in_lvm() {
	# Links that an earlier test has left.
	[[ $2 != vgcreate ]] || rm -rf /dev/vg
	DM_DISABLE_UDEV=1 lvm "$2" --devices "$1" --config 'backup { backup = 0 archive = 0 }' "${@:3}"
}

# exits STATUS TEXT COMMAND...: it ends with that status, and prints TEXT.
exits() {
	local output status=0

	output=$("${@:3}" 2>&1) || status=$?
	[[ $status == "$1" && $output == *"$2"* ]] ||
		fail "'${*:3}' gave $status, not $1 with '$2': $output"
}

# column NAME COMMAND...: the cells of one column of the command's table, on one line.
column() {
	local cells

	cells=$(thresher "${@:2}" --noheadings --bytes -o "$1")
	read -rd '' -a cells <<<"$cells" || true
	echo "${cells[*]}"
}

# assert_snapshots VOLUME NAMES
assert_snapshots() {
	assert_eq "$(column name list "$1")" "$2" "the snapshots of $1"
}

# assert_devices NAME...: all that device-mapper has, in order.
assert_devices() {
	local file names=()

	for file in /sys/block/dm-*/dm/name; do
		[[ ! -e $file ]] || names+=("$(<"$file")")
	done
	assert_eq "$(printf '%s\n' "${names[@]}" | sort)" "$(printf '%s\n' "$@")" "the devices"
}

# typed ANSWER COMMAND_LINE: run it on a terminal.
typed() {
	TERM=vt100 script --quiet --return --command "$2" /dev/null <<<"$1"
}

# is_suspended NAME
is_suspended() {
	[[ $(dmsetup info --columns --noheadings -o suspended "$1") == Suspended ]]
}

is_running() {
	! is_suspended "$1"
}

# crash: leave $master and $pool as if the machine had stopped at this instant.
crash() {
	cp --sparse=always "$(backing_file "$master")" master.crashed
	cp --sparse=always "$(backing_file "$pool")" pool.crashed
	dmsetup remove --retry vol
	cp --sparse=always master.crashed "$(backing_file "$master")"
	cp --sparse=always pool.crashed "$(backing_file "$pool")"
}

# set_clock DATE: until the end of the test.
set_clock() {
	if [[ -z ${booted-} ]]; then
		booted=$((EPOCHSECONDS - $(cut -d . -f 1 /proc/uptime)))
		trap 'date -s "@$((booted + $(cut -d . -f 1 /proc/uptime)))" >/dev/null' EXIT
	fi
	date -s "$1" >/dev/null
}
