# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2119
# Rolling the volume back.

. tests/guest/fixture.sh

# kernels: 6.1

test_restore_and_its_undo_in_every_mode() {
	local mode old newer undo

	for mode in cow row auto; do
		set_up 2M 64M 8 mode $mode
		tell set cleaner off
		old=$(tell snapshot)
		drive write vol 2
		newer=$(tell snapshot)
		drive write vol 3
		undo=$(tell restore "$old")
		drive <<-EOF
			check vol 1
			write vol 4 3 100
			shadow vol $newer 2
			shadow vol $undo 3
			message vol drain
			check $master 1 0 3
			check $master 4 3 100
			check $master 1 103 3993
			message vol restore $undo
			check vol 3
			message vol drain
			check $master 3
			shadow vol $old 1
		EOF
		assert_status vol restoring_sectors 0
		dmsetup remove vol
	done
}

test_the_cost_follows_what_changed() {
	local id

	master=$(make_disk 1T)
	pool=$(make_disk 64M)
	drive write "$master" 1 0 256 $((1 << 27)) 16
	activate
	id=$(tell snapshot)
	drive write vol 2 0 256 $((1 << 27)) 16
	tell settle
	# Read and write both the old content and, for the undo snapshot, the new.
	assert_le "$(cost moved "$master $pool" drive <<-EOF
		message vol restore $id
		message vol drain
	EOF
	)" $((2 * MIB * 5)) "moved to restore 2 MiB"
	drive check "$master" 1 0 256 $((1 << 27)) 16
}

test_a_write_does_not_wait_for_the_whole_restore() {
	local id

	set_up 24M 96M
	id=$(tell snapshot)
	drive <<-EOF >/dev/null
		write vol 2 0 $((20 * MIB))
		message vol set row_limit 256
		message vol set cleaner off
		message vol restore $id
		write vol 3 $((21 * MIB)) 256
		message vol snapshot
	EOF
	assert_le "$(cost written "$master" drive write vol 4 $((22 * MIB)) 8)" $((4 * MIB)) \
		"restored for one write"
	drive <<-EOF
		message vol drain
		check $master 1 0 $((21 * MIB))
		check $master 3 $((21 * MIB)) 256
		check $master 4 $((22 * MIB)) 8
	EOF
}

test_a_restore_outlives_its_source_and_a_reactivation() {
	local id

	set_up
	tell set cleaner off
	id=$(tell snapshot)
	drive write vol 2
	tell delete "$(tell restore "$id")"
	tell delete "$id"
	assert_status vol snapshots 0
	reactivate
	drive check vol 1
	tell settle
	drive check "$master" 1
	assert_status vol used_sectors 0
}

# kernels: 6.1 6.12

test_a_mounted_volume_is_refused_and_no_stale_page_is_read() {
	local id

	master=$(make_disk 16M)
	pool=$(make_disk 64M)
	activate
	mkfs.ext4 -q -L before $VOLUME
	id=$(tell snapshot)
	e2label $VOLUME after
	mount_at mnt $VOLUME
	assert_fails busy tell restore "$id"
	assert_status vol snapshots 1
	umount mnt
	# The page cache lasts while the device is open.
	exec 3<$VOLUME
	assert_eq "$(e2label $VOLUME)" after
	tell restore "$id"
	assert_eq "$(e2label $VOLUME)" before
	e2fsck -fn $VOLUME
}

# kernels: 6.1

test_a_restore_that_cannot_fit_is_refused() {
	local id

	set_up 3M 8M
	tell set on_full error
	id=$(tell snapshot)
	drive write vol 2
	assert_fails "No space left" tell restore "$id"
	assert_status vol snapshots 1
	drive check vol 2
}

test_svrestore() {
	local undo

	set_up
	tell set cleaner off
	tell snapshot name good
	drive write vol 2
	undo=$(svrestore vol good)
	drive check vol 1
	svrestore -d $VOLUME "$undo"
	assert_status vol master complete
	drive check "$master" 2

	assert_fails "Usage: svrestore" svrestore vol
	assert_fails "bad snapshot name" svrestore vol "good x"
	assert_fails "cannot restore snapshot 'absent'" svrestore vol absent
	assert_status vol snapshots 3
}
