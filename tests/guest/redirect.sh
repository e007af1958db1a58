# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# The row and auto modes, and the cleaner.

. tests/guest/fixture.sh

# set_up_paused MODE: with the cleaner off, and a snapshot $id.
set_up_paused() {
	set_up 4M 64M 8 mode "$1"
	tell set cleaner off
	id=$(tell snapshot)
}

# kernels: 6.1 6.12

test_a_redirected_write_leaves_the_master_alone_until_drained() {
	local mode

	for mode in row auto; do
		set_up_paused $mode
		assert_eq "$(cost moved "$master" drive write vol 2 0 $MIB)" 0 "moved on the master"
		assert_status vol redirected_sectors $MIB
		assert_status vol master incomplete
		assert_status vol captured_sectors 0
		reactivate 8 mode $mode
		drive <<-EOF
			check $master 1
			check vol 2 0 $MIB
			shadow vol $id 1
			message vol drain
			check $master 2 0 $MIB
			shadow vol $id 1
		EOF
		assert_status vol redirected_sectors 0
		assert_status vol master complete
		assert_status vol captured_sectors $MIB
		dmsetup remove vol
	done
}

# kernels: 6.1

test_a_partial_write_merges_with_its_chunk() {
	set_up_paused row
	drive <<-EOF
		write vol 2 1 2
		write vol 3 6 4
		check vol 1 0 1
		check vol 2 1 2
		check vol 1 3 3
		check vol 3 6 4
		check vol 1 10 6
	EOF
}

test_flush_and_fua_cover_redirects() {
	set_up_paused row
	assert_ge "$(cost flushes "$pool" drive fua vol 2 0 8)" 1 "flushes, FUA"
	assert_ge "$(cost flushes "$pool" drive <<<$'write vol 3 8 8\nflush vol')" 1 \
		"flushes, flush"
}

test_reads_merge_master_and_log_in_few_requests() {
	set_up_paused row
	drive write vol 1 64 128
	assert_le "$(cost read_bios "$master $pool" drive check vol 1 0 256)" 3 "bios for 32 chunks"
}

test_the_cleaner_runs_unasked() {
	local cleaner stamp=1

	set_up_paused row
	for cleaner in idle on; do
		tell set cleaner off
		tell snapshot
		drive write vol $((++stamp)) 0 $MIB
		assert_status vol master incomplete
		tell set cleaner $cleaner
		eventually has_status master complete
		drive check "$master" $stamp 0 $MIB
	done
	drive shadow vol "$id" 1
}

test_the_cleaner_keeps_up_beside_a_few_reads_a_second() {
	set_up_paused auto
	tell set cleaner idle
	while sleep 0.2; do echo "check vol 1 $((3 * MIB)) 8"; done | drive &
	drive write vol 2 0 $MIB
	eventually has_status master complete
	kill -0 $!
	drive check "$master" 2 0 $MIB
}

test_superseded_redirects_count_against_row_limit() {
	local round

	set_up_paused auto
	tell set row_limit $((2 * MIB))
	# Each round leaves some live in every segment.
	for round in {0..31}; do
		echo "write vol $((round + 2)) $((8 * round)) $((MIB - 8 * round))"
	done | drive
	assert_le "$(status used_sectors)" $((6 * MIB)) "used"
	drive shadow vol "$id" 1
}

test_row_limit_bounds_the_backlog() {
	local mode start

	for mode in row auto; do
		set_up_paused $mode
		tell set row_limit $MIB
		for start in 0 1 2 3; do
			drive write vol 2 $((start * MIB)) 256 256 8
			assert_le "$(status redirected_sectors)" $MIB "backlog in $mode"
		done
		drive check vol 2
		drive shadow vol "$id" 1
		dmsetup remove vol
	done
}

test_a_long_burst_in_auto_costs_about_what_cow_does() {
	local mode
	local -A moved

	for mode in cow auto; do
		set_up 20M 128M 8 mode $mode
		tell set row_limit $((2 * MIB))
		tell snapshot
		moved[$mode]=$(cost moved "$master $pool" drive write vol 2 0 512 512 80)
		dmsetup remove vol
	done
	assert_le "${moved[auto]}" $((moved[cow] * 10 / 9)) "moved in auto"
}

test_the_deferred_cost() {
	set_up_paused row
	# Log write and read, capture read and write, and the master's write.
	assert_le "$(cost moved "$master $pool" drive <<<$'write vol 2\nmessage vol drain')" \
		$((4 * MIB * 53 / 10)) "moved for 4 MiB"
}

test_snapshots_come_and_go_over_a_backlog() {
	local second third

	set_up_paused row
	drive write vol 2 0 $MIB
	second=$(tell snapshot)
	drive write vol 3 0 $MIB
	third=$(tell snapshot)
	drive write vol 4 0 512
	tell rank "$third" 4
	drive shadow vol "$second" 2 0 $MIB
	tell delete "$second"
	assert_status vol master incomplete
	for _ in pending drained; do
		drive <<-EOF
			shadow vol $id 1
			shadow vol $third 3 0 $MIB
			check vol 4 0 512
			check vol 3 512 1536
			message vol drain
		EOF
	done
}

test_redirects_outlive_their_snapshots() {
	set_up_paused row
	drive write vol 2
	tell delete "$id"
	reactivate 8 mode row
	drive check vol 2
	tell settle
	drive check "$master" 2
	assert_status vol used_sectors 0
}

test_the_mode_changes_with_redirects_pending() {
	local mode stamp=1 ids=()

	set_up_paused row
	for mode in auto cow row cow; do
		drive write vol $((++stamp)) 0 $MIB
		ids[stamp]=$(tell snapshot)
		reload 8 mode $mode
		assert_status vol mode $mode
		drive check vol $stamp 0 $MIB
	done
	tell drain
	drive check "$master" $stamp 0 $MIB
	for stamp in "${!ids[@]}"; do
		echo "shadow vol ${ids[stamp]} $stamp 0 $MIB"
	done | drive
}
