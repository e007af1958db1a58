# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2119
# A master or a pool that fails: an error or the right data, and a way back.

. tests/guest/failing-fixture.sh

# The volume takes new writes, and the snapshot is what it was.
assert_well() {
	assert_status vol state ok
	drive <<-EOF
		check vol 2 0 256
		write vol 9 256 3840
		message vol drain
		check $master 2 0 256
		check $master 9 256 3840
		shadow vol $id 1
	EOF
}

# For a pool whose journal, in its second MiB, takes no writes.
assert_fails_until_mended() {
	assert_eio drive write vol 3 1024 8
	assert_status vol state pool_failed
	drive check "$master" 1 1024 8
	mend pool
	reload
	assert_well
}

# kernels: 6.1

test_a_write_fails_if_its_capture_cannot_be_recorded() {
	set_up_failing
	fail_range pool $MIB $MIB
	assert_fails_until_mended
}

test_a_write_fails_if_the_old_content_cannot_be_read() {
	set_up_failing
	fail_range master 1024 8
	assert_eio drive write vol 3 1024 8
	assert_eio drive shadow vol "$id" 1 1024 8
	drive write vol 3 1032 8
	assert_status vol captured_sectors $((256 + 8))
	mend master
	drive check vol 1 1024 8
	assert_well
}

test_a_master_that_refuses_writes() {
	set_up_failing
	fail_writes master
	assert_eio drive write vol 3 1024 8
	assert_eio drive write vol 3 0 8
	assert_eio drive flush vol
	# It could not be flushed, so a power cut might change a snapshot of it.
	assert_eio tell snapshot
	assert_status vol snapshots 1
	drive shadow vol "$id" 1
	mend master
	assert_well
}

test_redirects_stay_until_the_master_takes_them() {
	set_up_failing row
	fail_writes master
	assert_eio tell drain
	assert_status vol redirected_sectors 256
	assert_status vol master incomplete
	drive check vol 2 0 256
	vanish master
	assert_eio tell drain
	drive check vol 2 0 256
	assert_eio drive check vol 1 256 8
	mend master
	assert_well
}

# kernels: debug

test_a_bad_sector_under_a_redirect_costs_the_snapshots_one_chunk() {
	need_kernel debug
	set_up_failing row
	# Only a read fails: writing a bad sector mends it.
	whole master dust @ 0 512
	printf 'message master %s\n' 'addbadblock 17' enable | drive
	tell drain
	assert_ge "$(status damaged)" 1 damaged
	assert_eio drive shadow vol "$id" 1 16 8
	drive <<-EOF
		check $master 2 0 256
		shadow vol $id 1 0 16
		shadow vol $id 1 24 4072
		message vol scrub
		message vol settle
	EOF
	assert_eq "$(listed "$id" flags)" damaged

	# This one also fails its next write.
	drive message master addbadblock 33 1
	assert_eio drive write vol 3 32 8
	drive <<-EOF
		write vol 3 32 8
		check $master 3 32 8
		shadow vol $id 1 24 4072
	EOF
	tell delete "$id"
	tell settle
}

# kernels: 6.12

test_a_master_that_is_away_costs_the_snapshots_nothing() {
	set_up_failing row
	vanish master
	assert_eio tell drain
	mend master
	assert_status vol damaged 0
	assert_well
}

test_a_restore_waits_for_the_master() {
	local undo

	set_up_failing
	undo=$(tell restore "$id")
	fail_writes master
	assert_eio tell drain
	drive check vol 1
	mend master
	reactivate
	tell drain
	drive check $master 1
	drive shadow vol "$undo" 2 0 256
}

# kernels: 6.1

test_a_pool_that_refuses_writes_stops_only_what_needs_it() {
	local before

	set_up_failing
	before=$(events)
	fail_writes pool
	assert_eio drive write vol 3 1024 8
	assert_status vol state pool_failed
	eventually events_above "$before"
	drive <<-EOF
		check vol 1 256 3840
		fua vol 3 8 248
		write vol 2 8 248
		flush vol
	EOF
	# A witness needs the pool, or the next activation would take it for a changed master.
	assert_eio drive write vol 3 0 8
	assert_eio tell snapshot
	assert_eio tell delete "$id"
	mend pool
	# It stays failed until it is opened again.
	assert_eio drive write vol 3 1024 8
	reload
	assert_well
}

# kernels: 6.12

test_a_reload_onto_a_disk_that_refuses_writes_leaves_the_volume_running() {
	set_up_failing
	backing[new]=$(make_disk 8M)
	dmsetup create new --table "0 $((8 * MIB)) flakey ${backing[new]} 0 0 1 1 error_writes"
	assert_refused "cannot write to" reload 8 pool_dev /dev/mapper/new
	assert_status vol state ok

	fail_writes pool
	assert_eio drive write vol 3 1024 8
	assert_refused "cannot write to" reload
	drive check vol 2 0 256
	mend pool
	reload
	assert_well
}

test_a_bad_sector_in_the_fingerprint_does_not_lock_the_snapshots_away() {
	set_up_failing
	dmsetup remove vol
	vanish master
	assert_refused "cannot read sector" activate
	fail_range master 16 8
	activate
	[[ $(dmesg) == *"going on without checking"* ]] || fail "no warning"
	drive shadow vol "$id" 1
	mend master
	assert_well
}

test_a_pool_vanishes_and_returns_in_every_mode() {
	local mode

	for mode in cow row auto; do
		set_up_failing $mode
		open_shadow shadow vol "$id"
		vanish pool
		assert_eio drive fua vol 3 1024 8
		assert_eio drive check shadow 1 0 8
		[[ $mode == cow ]] || assert_eio drive check vol 2 0 8
		drive check vol 1 2048 2048
		assert_refused "cannot read" reload 8 mode $mode
		mend pool
		reload 8 mode $mode
		drive check shadow 1
		dmsetup remove shadow
		assert_well
		tear_down
	done
}

test_a_pool_that_vanishes_during_a_suspend_keeps_the_master_unchanged() {
	set_up_failing
	dmsetup suspend vol
	vanish pool
	dmsetup resume vol
	assert_status vol state pool_failed
	drive check vol 2 0 256
	# It owes no capture, but the pool has the master's fingerprint.
	assert_eio drive write vol 3 0 8
	mend pool
	reload
	assert_well
}

test_a_shadow_s_lost_writes_do_not_fail_the_volume_s_flushes() {
	set_up_failing
	open_writable writable "$id"
	vanish pool
	assert_eio drive write writable 3 0 8
	assert_status vol state pool_failed
	drive <<<$'fua vol 2 8 8\nflush vol'
	mend pool
	reload
	drive flush vol
	assert_well
}

test_waiting_messages_yield_to_a_signal_and_to_a_suspend() {
	local waiter

	modprobe dm-delay
	set_up_failing row
	printf 'message vol snapshot%.0s\nwrite vol 2 0 8\n' {1..200} | drive >/dev/null
	whole master delay @ 0 100
	drive message vol drain &
	eventually has_status_above captured_sectors 0
	kill $!
	wait
	assert_status vol master incomplete

	drive message vol settle 2>error &
	waiter=$!
	eventually has_status_above captured_sectors "$(($(status captured_sectors) + 8))"
	dmsetup suspend vol
	! wait $waiter || fail "settle has finished"
	assert_eq "$(<error)" "drive: message vol settle: Interrupted system call"
	mend master
	dmsetup resume vol
	assert_well
}

test_a_volume_is_removed_while_its_pool_is_away() {
	set_up_failing row
	vanish pool
	dmsetup remove vol
	mend pool
	activate
	assert_well
}

test_a_flush_reports_redirects_that_were_lost() {
	set_up_failing row
	# The idle worker must not get to record the write first.
	assert_eio drive <<-EOF
		write vol 3 1024 8
		load pool 32768 error
		flush vol
	EOF
	mend pool
	reload
	assert_eio drive flush vol
	drive flush vol
	assert_well
}

# kernels: 6.1 debug

test_abandon_lets_the_volume_go_on_without_its_pool() {
	set_up_failing
	open_shadow shadow vol "$id"
	vanish pool
	assert_eio drive write vol 3 1024 8
	tell abandon
	assert_status vol snapshots 0
	drive <<<$'write vol 3\nflush vol\ncheck vol 3'
	assert_eio drive check shadow 1 2048 8

	mend pool
	reload
	assert_status vol state ok
	assert_status vol snapshots 0
	assert_eio drive check shadow 1 2048 8
	dmsetup remove shadow
	id=$(tell snapshot)
	drive write vol 4
	reactivate
	assert_eq "$(snapshot_ids)" "$id"
	drive shadow vol "$id" 3
}

# kernels: 6.1

test_abandoned_snapshots_do_not_come_back() {
	set_up_failing
	vanish pool
	assert_eio drive write vol 3 1024 8
	tell abandon
	drive write vol 3
	mend pool
	reactivate
	assert_status vol snapshots 0
	drive check vol 3
}

test_abandon_is_refused_over_redirects() {
	set_up_failing row
	vanish pool
	assert_eio drive fua vol 3 1024 8
	assert_refused "redirects remain" tell abandon
	mend pool
	reload
	assert_well
}

# kernels: debug

test_a_bad_sector_fails_its_chunk_alone_and_a_bad_journal_the_pool() {
	local sector

	need_kernel debug
	set_up_failing
	tell settle
	sector=$(($(drive locate $pool 1 16) / 512))
	whole pool dust @ 0 512
	message pool addbadblock $sector
	message pool enable
	assert_eio drive shadow vol "$id" 1 23 1
	drive shadow vol "$id" 1 0 16
	drive shadow vol "$id" 1 24 4072
	message pool disable
	drive shadow vol "$id" 1

	whole pool dust @ 0 $((MIB * 512))
	printf 'message pool %s\n' 'addbadblock 1 255' enable | drive
	assert_fails_until_mended
}
