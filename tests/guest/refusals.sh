# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2119
# The wrong disks: each is refused with its cause in the kernel log, and with
# nothing written. syntax.sh has the malformed tables and messages.
# kernels: 6.1

. tests/guest/fixture.sh

# A pool with history, at rest; $id is its snapshot.
set_up_used() {
	set_up "$@"
	id=$(tell snapshot)
	drive write vol 2 0 512
	dmsetup remove vol
}

# The pool is none the worse for what was tried.
assert_intact() {
	activate "$@"
	drive shadow vol "$id" 1
	drive check vol 2 0 512
}

test_a_disk_with_other_data_is_no_pool() {
	local sum

	master=$(make_disk 2M)
	pool=$(make_disk 8M)
	drive write "$pool" 1 7 1
	sum=$(checksum "$pool")
	refused "is not a pool" activate
	refused "is not a pool" create_volume vol "$master" "$(make_disk 8M)" 8 pool_dev "$pool"
	assert_eq "$(checksum "$pool")" "$sum"
}

test_disks_that_are_too_small() {
	master=$(make_disk 2M)
	pool=$(make_disk 8188K)
	refused "too small for a pool: it has 16376 sectors, and needs 16384" activate
	pool=$(make_disk 8M)
	refused "too small" dmsetup create vol --table "0 4097 thresher $master $pool 8"
}

test_sectors_that_do_not_fit() {
	local small large

	small=$(make_disk 8M)
	large=$(make_disk 8M 4096)
	refused "smaller than the 4096-byte sectors" create_volume vol "$small" "$large" 4
	refused "smaller than the 4096-byte sectors" create_volume vol "$large" "$small" 4
	refused "not a multiple" dmsetup create vol --table "0 1001 thresher $large $small 8"
}

test_a_pool_keeps_its_chunk_and_its_length() {
	set_up_used
	refused "chunk of 8 sectors, not 16" activate 16
	refused "cannot shrink from 4096 to 2048" \
		dmsetup create vol --table "0 2048 thresher $master $pool 8"
	refused "too small for a pool" create_volume vol "$pool" "$master"
	assert_intact
}

test_a_shrunken_pool() {
	set_up_used 2M 16M
	resize_disk "$pool" 12M
	refused "has shrunk from 32768 to 24576 sectors" activate
	resize_disk "$pool" 16M
	assert_intact
}

test_a_missing_or_foreign_device_is_named() {
	local second foreign

	foreign=$(make_disk 8M)
	set_up_used 2M 8M 8 pool_dev "$foreign"
	second=$(make_disk 8M)
	set_up_used 2M 8M 8 pool_dev "$second"
	refused "device 1 of the pool, of 16384 sectors, is missing" activate
	refused "device 0 of the pool" create_volume vol "$master" "$second"
	refused "(7:${foreign#/dev/loop}) belongs to another pool" activate 8 pool_dev "$foreign"
	refused "device 1 of the pool" activate 8 pool_dev "$(make_disk 8M)"
	assert_intact 8 pool_dev "$second"
}

test_a_copy_of_a_device_is_not_a_second_one() {
	local copy

	set_up_used 2M 8M
	copy=$(make_disk 8M)
	dd if="$pool" of="$copy" bs=1M iflag=direct oflag=direct status=none
	refused "are both device 0" activate 8 pool_dev "$copy"
	blkdiscard --force "$copy"
	assert_intact
}

test_the_wrong_master() {
	set_up_used
	refused "wrong master" create_volume vol "$(make_disk 2M)" "$pool"
	assert_intact
}

test_a_changed_master_costs_the_snapshots() {
	local sums

	set_up_used 2M 8M
	drive write "$master" 3 2 2
	sums="$(checksum "$master") $(checksum "$pool")"
	refused "has changed" activate
	assert_eq "$(checksum "$master") $(checksum "$pool")" "$sums"
	activate 8 accept_changed_master
	assert_status vol snapshots 0
	drive check vol 3 2 2
	tell settle
	assert_status vol used_sectors 0

	# With a master that has not changed, the word drops nothing.
	tell snapshot
	reactivate 8 accept_changed_master
	assert_status vol snapshots 1
}

test_a_changed_master_is_not_accepted_over_redirects() {
	set_up 2M 64M 8 mode row
	tell set cleaner off
	tell snapshot
	drive write vol 2 0 512
	dmsetup remove vol
	drive write "$master" 3 2 2
	refused "redirects remain" activate 8 accept_changed_master
}

test_a_device_is_neither_its_own_master_nor_its_own_pool() {
	local disk other own=/dev/mapper/own

	disk=$(make_disk 8M) other=$(make_disk 8M)
	dmsetup create own --table "0 $((8 * MIB)) linear $disk 0"
	assert_refused "cannot be its master" dmsetup load own --table "$(volume_table $own "$other")"
	assert_refused "cannot be devices of its pool" \
		dmsetup load own --table "$(volume_table "$other" $own)"
}

test_the_volume_and_its_shadows_are_no_pool_devices() {
	local device

	set_up 8M
	drive write vol 0 0 8
	open_writable writable "$(tell snapshot)"
	for device in $VOLUME /dev/mapper/writable; do
		assert_refused "cannot be devices of its pool" reload 8 pool_dev "$device"
	done
	drive write vol 2
	drive check vol 2
}

# kernels: 6.1 6.12

test_disks_serve_one_volume() {
	set_up
	tell settle
	refused "in use by another volume" create_volume other "$(make_disk 2M)" "$pool"
	refused "in use by another volume" create_volume other "$master" "$(make_disk 8M)"
	refused "in use by another volume" create_volume other "$master" "$pool"
	refused "in use by another volume" create_volume other "$pool" "$(make_disk 8M)"
}

test_a_mounted_master() {
	master=$(make_disk 8M)
	pool=$(make_disk 8M)
	mkfs.ext4 -q "$master"
	mount_at mnt "$master" -o ro
	refused "Cannot open the master" activate
}

# kernels: 6.12

test_a_refused_reload_leaves_the_volume_running() {
	local second id

	second=$(make_disk 8M)
	set_up 2M 8M 8 pool_dev "$second"
	id=$(tell snapshot)
	tell settle
	# shellcheck disable=SC2317 # called by refused
	load() {
		dmsetup load vol --table "0 $1 thresher $2 $3 $4 2 pool_dev $second"
	}
	refused "shrink" load 2048 "$master" "$pool" 8
	refused "cannot change the chunk" load 4096 "$master" "$pool" 16
	refused "cannot change the master" load 4096 "$(make_disk 2M)" "$pool" 8
	refused "missing" dmsetup load vol --table "$(volume_table "$master" "$pool")"
	refused "another pool" \
		dmsetup load vol --table "$(volume_table "$master" "$(make_disk 8M)")"
	drive write vol 2
	drive shadow vol "$id" 1
}
