# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# Discards are never captured; write-zeroes is a write.

. tests/guest/fixture.sh

# kernels: 6.1 6.12

test_discards_are_ignored_by_default() {
	local id

	set_up
	id=$(tell snapshot)
	drive write vol 2 0 $MIB
	blkdiscard --force $VOLUME
	assert_eq "$(count discarded "$master")" 0 "discarded"
	assert_status vol captured_sectors $MIB
	drive shadow vol "$id" 1
}

test_passdown_spares_the_chunks_that_owe_a_capture() {
	local id

	set_up
	tell set discard passdown
	blkdiscard --force --length 64K $VOLUME
	assert_eq "$(count discarded "$master")" 128 "discarded without a snapshot"
	drive write vol 1
	id=$(tell snapshot)
	drive write vol 2 512 512
	blkdiscard --force --offset 256K --length 256K $VOLUME
	assert_eq "$(count discarded "$master")" $((128 + 512)) "discarded after the capture"
	blkdiscard --force $VOLUME
	assert_status vol captured_sectors 512
	drive shadow vol "$id" 1
}

test_passdown_spares_redirected_chunks() {
	local id

	set_up 2M 64M 8 mode row
	tell set discard passdown
	tell set cleaner off
	id=$(tell snapshot)
	drive write vol 2 0 512
	blkdiscard --force $VOLUME
	assert_eq "$(count discarded "$master")" 0 "discarded"
	tell drain
	drive shadow vol "$id" 1
}

test_fstrim_moves_neither_the_pool_nor_a_snapshot() {
	local setting sum captured

	master=$(make_disk 16M)
	pool=$(make_disk 64M)
	activate
	mkfs.ext4 -q -b 4096 -E lazy_itable_init=0,lazy_journal_init=0 $VOLUME
	mount_at mnt $VOLUME
	head -c 4M /dev/urandom >mnt/file
	open_shadow shadow vol "$(tell snapshot freeze)"
	sum=$(checksum /dev/mapper/shadow)
	rm mnt/file
	for setting in ignore passdown; do
		# ext4 remembers what it has trimmed until it is mounted again.
		umount mnt
		mount_at mnt $VOLUME
		sync -f mnt
		tell set discard $setting
		captured=$(status captured_sectors)
		fstrim mnt
		assert_status vol captured_sectors "$captured"
		assert_eq "$(checksum /dev/mapper/shadow)" "$sum" "the snapshot, with $setting"
	done
}

test_write_zeroes_is_captured() {
	local mode id

	for mode in cow row; do
		set_up 2M 64M 8 mode $mode
		id=$(tell snapshot)
		blkdiscard --force --zeroout --offset 1536 --length 1M $VOLUME
		drive <<-EOF
			check vol 1 0 3
			check vol 0 3 $MIB
			check vol 1 $((MIB + 3)) $((MIB - 3))
			message vol drain
			check $master 0 3 $MIB
			shadow vol $id 1
		EOF
		assert_status vol captured_sectors $((MIB + 8))
		dmsetup remove vol
	done
}
