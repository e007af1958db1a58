# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# Seals: what snapshots share with the master is right, or gives an error.

. tests/guest/fixture.sh

# set_up_sealed ARG...: as set_up, with snapshot 1.
set_up_sealed() {
	set_up "$@"
	tell set seal on
	tell snapshot
	tell settle
	assert_status vol unsealed_sectors 0
}

# assert_lost ID START COUNT
assert_lost() {
	assert_fails 'Input/output error' drive shadow vol "$1" 1 "$2" "$3"
}

# kernels: 6.1

test_a_change_is_never_laundered() {
	local mode

	for mode in cow row; do
		set_up_sealed 2M 64M 16 mode $mode
		drive write "$master" 9 81 1
		drive write "$master" 0 160 16
		assert_lost 1 95 1
		drive shadow vol 1 1 0 80

		drive write vol 2 64 128
		tell drain
		assert_lost 1 80 1
		assert_lost 1 160 1
		tell snapshot
		tell settle
		reactivate 16
		assert_lost 1 80 1
		assert_lost 1 160 1
		drive shadow vol 1 1 96 64
		drive shadow vol 2 2 64 128

		tell scrub
		tell settle
		assert_eq "$(listed 1 flags) $(listed 2 flags)" 'damaged -'
		tell delete 1
		tell delete 2
		tell settle
		assert_status vol used_sectors 0
		dmsetup remove vol
	done
}

# kernels: 6.1

test_scrub_flags_the_snapshots_that_share_a_rotten_chunk() {
	local before

	set_up_sealed
	drive write vol 2 80 8
	tell snapshot
	tell snapshot
	tell settle
	drive flip "$master" $((80 * 512 + 100))
	before=$(events)
	tell scrub
	tell settle
	events_above "$before"
	assert_eq "$(listed 1 flags) $(listed 2 flags) $(listed 3 flags)" '- damaged damaged'
	drive flip "$master" $((80 * 512 + 100))
	tell scrub
	tell settle
	assert_eq "$(listed 2 flags)" -
}

# kernels: 6.1

test_it_is_off_until_asked_for() {
	set_up
	tell snapshot
	assert_eq "$(cost read "$master" tell settle)" 0 'read for nothing'
	assert_status vol seal off
	assert_status vol unsealed_sectors 4096
	tell set seal on
	eventually has_status unsealed_sectors 0
	tell set seal off
	tell settle
	assert_status vol unsealed_sectors 4096
}

test_a_snapshot_has_only_its_changes_sealed_again() {
	set_up_sealed 16M
	drive write vol 2 8 8 512 50
	assert_status vol unsealed_sectors 0
	dmsetup suspend vol
	tell snapshot
	assert_status vol unsealed_sectors 400
	tell delete 1
	dmsetup resume vol
	assert_le "$(cost read "$master" tell settle)" 400 'sectors read'
	assert_status vol unsealed_sectors 0
	assert_status vol live_sectors 0
	drive write "$master" 9 520 1
	assert_lost 2 520 8
}

test_the_table_is_small() {
	master=$(make_disk 512M) pool=$(make_disk 64M)
	activate
	tell set seal on
	tell snapshot
	tell settle
	assert_status vol unsealed_sectors 0
	assert_le "$(status used_sectors)" $((512 * MIB / 500 - 1)) 'sectors of the pool'
}

# kernels: 6.12

test_a_small_pool_keeps_its_room_for_history() {
	master=$(make_disk 512M) pool=$(make_disk 8M)
	activate 1
	tell set seal on
	tell snapshot
	tell settle
	assert_ge "$(status unsealed_sectors)" 1 'unsealed sectors'
	assert_le "$(status used_sectors)" $(($(status total_sectors) / 3)) 'sectors of the pool'
	drive write vol 2 0 1024
	assert_status vol evicted 0
}

test_restore_reads_first() {
	set_up_sealed
	drive write vol 2 0 64
	drive write "$master" 9 800 8
	assert_refused 'snapshot 1 has lost chunk 100' tell restore 1
	assert_status vol snapshots 1
	assert_refused 'usage: restore' tell restore 1 now
	tell restore 1 unchecked
	tell drain
	drive check vol 1 0 800
	drive write "$master" 1 800 8
	drive write vol 3 0 64
	tell restore 1
	drive check vol 1
}

test_keep_master_makes_later_snapshots_whole() {
	set_up_sealed
	drive write "$master" 9 800 8
	tell keep_master
	tell snapshot
	tell settle
	drive shadow vol 2 9 800 8
	assert_lost 1 800 8
	drive shadow vol 1 1 0 800
	assert_eq "$(listed 1 flags) $(listed 2 flags)" 'damaged -'
}

test_a_last_partial_chunk_grows() {
	set_up_sealed $((1024 + 4))K 64M 128
	resize_disk "$master" 2M
	drive write "$master" 1 2056 2040
	reload 128
	tell settle
	assert_status vol unsealed_sectors 0
	drive shadow vol 1 1 0 2056
	drive write "$master" 9 2050 1
	open_shadow old vol 1 2056
	assert_fails 'Input/output error' drive check old 1 2048 1
}

test_an_unreadable_chunk_stays_unsealed() {
	local disk

	disk=$(make_disk 2M) master=/dev/mapper/master pool=$(make_disk 64M)
	drive write "$disk" 1
	printf '%s\n' "0 800 linear $disk 0" '800 8 error' "808 3288 linear $disk 808" |
		dmsetup create master
	activate
	tell set seal on
	tell snapshot
	tell settle
	assert_status vol unsealed_sectors 8
	dmsetup reload master --table "0 4096 linear $disk 0"
	dmsetup resume master
	tell settle
	assert_status vol unsealed_sectors 0
}
