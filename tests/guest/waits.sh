# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2119
# An error reaches the bio that it is meant for, and no other that passes by.

. tests/guest/fixture.sh

# set_up_mapped: in row mode over devices that can be reloaded, with redirects pending.
set_up_mapped() {
	master_disk=$(make_disk 8M) pool_disk=$(make_disk 8M)
	dmsetup create master --table "0 $((8 * MIB)) linear $master_disk 0"
	dmsetup create pool --table "0 $((8 * MIB)) linear $pool_disk 0"
	master=/dev/mapper/master pool=/dev/mapper/pool
	drive write $master 1 0 $MIB
	activate 8 mode row
	tell set cleaner off
	id=$(tell snapshot)
	drive fua vol 2 1024 64
}

cleaner_is_waiting() {
	grep -qs thr_clean_step /proc/[0-9]*/stack
}

# is_being_written DEVICE
is_being_written() {
	local writes

	read -r _ writes <"/sys/dev/block/$(stat --dereference --format %Hr:%Lr "$1")/inflight"
	((writes))
}

# kernels: 6.1

test_the_cleaner_s_error_spares_a_write_that_waits_for_space() {
	local later for_cleaner for_space

	modprobe dm-flakey
	set_up_mapped
	# From here on, a write to the volume has to wait for the cleaner, which fails.
	later=$(tell snapshot)
	drive <<-EOF
		message vol set row_limit 64
		load master $((8 * MIB)) flakey $master_disk 0 0 1 1 error_writes
		message vol set on_full error
	EOF
	open_writable writable "$id"
	open_writable filler "$later"
	assert_fails "No space left" drive write filler 3 0 128 128 112
	dmsetup remove filler
	tell set on_full queue
	tell set full_timeout 600

	dmsetup suspend --nolockfs master
	drive write vol 4 1536 8 &
	for_cleaner=$!
	eventually cleaner_is_waiting
	drive write writable 5 $((7 * MIB)) $MIB &
	for_space=$!
	eventually is_being_written /dev/mapper/writable
	# Nothing shows when a lane has set the write aside.
	sleep 1
	dmsetup resume master

	tell reset "$later"
	wait $for_space || fail "the write that waited for space has failed"
	! wait $for_cleaner || fail "the write that waited for the cleaner went through"
	drive <<-EOF
		load master $((8 * MIB)) linear $master_disk 0
		message vol drain
		check writable 5 $((7 * MIB)) $MIB
		check $master 2 1024 64
		check $master 1 1536 8
	EOF
}

# Fails if the idle worker got to record the write before the pool went away.
lose_a_write() {
	local lost=

	drive <<-EOF || lost=1
		write vol 3 1024 8
		load pool $((8 * MIB)) error
		flush vol
	EOF
	drive load pool $((8 * MIB)) linear "$pool_disk" 0
	reload 8 mode row
	[[ $lost ]]
}

# kernels: debug

test_an_empty_write_does_not_take_a_flush_s_error() {
	need_kernel debug
	set_up_mapped
	eventually lose_a_write
	insmod "$MODULES/empty-bio.ko" path=$VOLUME
	rmmod empty-bio
	assert_fails "Input/output" drive flush vol
	drive flush vol
}
