# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# The other tests are worth only as much as their helpers and their isolation.
# kernels: 6.1

test_disks_have_the_size_and_sector_asked_for() {
	local disk

	disk=$(make_disk 16T 4096)
	assert_eq "$(sectors "$disk")" $((16 << 31))
	assert_eq "$(blockdev --getss "$disk")" 4096
}

test_assertions_can_fail() {
	local table="0 8 linear /dev/absent 0"

	assert_refused "Device lookup failed" dmsetup create bad --table "$table"
	assert_fails "should have failed" assert_refused "" true
	assert_fails "in the kernel log" assert_refused "Device lookup failed" false
	assert_fails "expected '2'" assert_eq 1 2
	assert_fails "'false' failed" assert_silent false
	assert_fails "got 'noise'" assert_silent echo noise
}

test_the_check_after_a_test_finds_damage() {
	local master pool byte

	master=$(make_disk 1M)
	pool=$(make_disk 8M)
	drive write "$master" 1
	create_volume vol "$master" "$pool"
	printf '%s\n' 'message vol snapshot' 'write vol 2 0 8' 'remove vol' | drive
	byte=$(drive locate "$pool" 1 0)
	drive flip "$pool" "$byte"
	assert_fails "chunk 0 is damaged" after_test
	drive flip "$pool" "$byte"
}

# This test leaves a mess for the next one to miss.
test_leave_a_frozen_mount() {
	local disk

	disk=$(make_disk 16M)
	dmsetup create lower --table "0 $(sectors "$disk") linear $disk 0"
	dmsetup create upper --table "0 $(sectors "$disk") linear /dev/mapper/lower 0"
	mkfs.ext4 -q /dev/mapper/upper
	mount_at mnt /dev/mapper/upper
	sleep 1000 >mnt/held &
	fsfreeze --freeze mnt
	dmsetup suspend lower
	assert_eq "$(dmsetup info --columns --noheadings -o suspended lower)" Suspended
}

test_start_clean() {
	assert_eq "$(dmsetup ls)" "No devices found"
	assert_eq "$(losetup --all)" ""
	assert_eq "$(ls "$T")" ""
}
