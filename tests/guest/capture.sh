# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2119
# What a first write costs in cow mode, and what other I/O does not.

. tests/guest/fixture.sh

# kernels: 6.1

test_one_copy_serves_all_snapshots() {
	local id

	set_up
	printf 'message vol snapshot rank %d\n' {1..8} | drive >ids
	assert_le "$(cost written "$pool" drive write vol 2)" $((2 * MIB * 11 / 10)) "written"
	assert_status vol captured_sectors $((2 * MIB))
	assert_status vol live_sectors $((2 * MIB))
	while read -r id; do
		echo "shadow vol $id 1"
	done <ids | drive
	drive check vol 2
}

test_only_a_first_write_touches_the_pool() {
	set_up
	tell settle
	assert_eq "$(cost written "$pool" drive write vol 2)" 0 "without a snapshot"
	tell snapshot
	tell settle
	assert_eq "$(cost moved "$pool" drive check vol 2)" 0 "reading"
	drive write vol 3
	tell settle
	# All but the two witnesses.
	assert_eq "$(cost moved "$pool" drive write vol 4 8 $((MIB - 8)) $MIB 2)" 0 "writing again"
	reactivate
	drive write vol 5
	assert_status vol captured_sectors $((2 * MIB))
}

test_nothing_is_owed_once_the_snapshot_is_deleted() {
	local older

	set_up
	older=$(tell snapshot)
	drive write vol 2 0 $MIB
	tell delete "$(tell snapshot)"
	drive write vol 3
	assert_status vol captured_sectors $((2 * MIB))
	drive shadow vol "$older" 1
}

test_a_lone_write_takes_one_flush() {
	local flushes

	set_up
	tell snapshot
	flushes=$(cost flushes "$master $pool" drive write vol 2 0 8 16 200)
	assert_ge "$flushes" 200 "flushes for 200 writes"
	assert_le "$flushes" 220 "flushes for 200 writes"
}

test_large_writes_move_three_times_their_size() {
	set_up 8M
	tell snapshot
	assert_le "$(cost moved "$master $pool" drive write vol 2)" $((8 * MIB * 32 / 10)) "moved"
}

# kernels: 6.1 6.12

test_reads_are_not_split_at_chunks() {
	set_up
	tell snapshot
	assert_le "$(cost read_bios "$master" drive check vol 1 0 256)" 1 "bios for 32 chunks"
}

test_zero_chunks_take_no_space() {
	local id

	set_up
	drive write vol 0 0 $MIB
	id=$(tell snapshot)
	drive write vol 2
	assert_status vol live_sectors $MIB
	drive shadow vol "$id" 0 0 $MIB
	drive shadow vol "$id" 1 $MIB $MIB
}

test_the_master_is_always_complete() {
	set_up
	tell snapshot
	drive write vol 2 3 1000
	assert_status vol master complete
	drive <<-EOF
		check $master 1 0 3
		check $master 2 3 1000
		check $master 1 1003 3093
	EOF
}

test_flush_and_fua_reach_the_master() {
	set_up
	tell snapshot
	assert_ge "$(cost flushes "$master" drive fua vol 2 0 8)" 1 "flushes, first FUA write"
	assert_ge "$(cost flushes "$master" drive fua vol 3 0 8)" 1 "flushes, second FUA write"
	drive write vol 4 8 8
	assert_ge "$(cost flushes "$master" drive flush vol)" 1 "flushes, flush"
	drive write vol 5 8 8
	assert_ge "$(cost flushes "$master" tell snapshot)" 1 "flushes, snapshot"
}
