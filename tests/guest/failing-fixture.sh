# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2034
# A volume over two device-mapper devices, "master" and "pool", that can be made to fail.

. tests/guest/fixture.sh

declare -A backing

# become NAME TABLE_LINE...: reload a disk. "@" stands for the one under it.
become() {
	local lines=("${@:2}")

	printf '%s\n' "${lines[@]//@/${backing[$1]}}" | dmsetup load "$1"
	dmsetup resume --nolockfs "$1"
}

# whole NAME TARGET...
whole() {
	become "$1" "0 $(sectors "${backing[$1]}") ${*:2}"
}

mend() {
	whole "$1" linear @ 0
}

vanish() {
	whole "$1" error
}

fail_writes() {
	whole "$1" flakey @ 0 0 1 1 error_writes
}

# fail_range NAME START COUNT
fail_range() {
	local end=$(($2 + $3))

	become "$1" "0 $2 linear @ 0" "$2 $3 error" \
		"$end $(($(sectors "${backing[$1]}") - end)) linear @ $end"
}

# set_up_failing [MODE [MASTER_SIZE [POOL_SIZE]]]: with a snapshot $id, after which
# the first 256 sectors got stamp 2.
set_up_failing() {
	local name

	modprobe dm-flakey
	backing=([master]=$(make_disk "${2:-2M}") [pool]=$(make_disk "${3:-16M}"))
	for name in master pool; do
		dmsetup create $name \
			--table "0 $(sectors "${backing[$name]}") linear ${backing[$name]} 0"
	done
	master=/dev/mapper/master pool=/dev/mapper/pool
	drive write $master 1
	dmsetup create vol --table "$(volume_table $master $pool 8 mode "${1:-cow}")"
	tell set cleaner off
	id=$(tell snapshot)
	drive fua vol 2 0 256
}

tear_down() {
	dmsetup remove vol master pool
}

assert_eio() {
	assert_fails "Input/output" "$@"
}
