# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2119
# Shadows, read-only and writable.
# kernels: 6.1 6.12

. tests/guest/fixture.sh

test_a_shadow_is_read_only_unless_it_says_writable() {
	local id

	set_up
	id=$(tell snapshot)
	open_shadow shadow vol "$id"
	assert_fails '' drive write shadow 2 0 8
	dmsetup create careless --table "0 4096 thresher-shadow $VOLUME $id"
	assert_eq "$(blockdev --getro /dev/mapper/careless)" 1 "read-only"
	assert_fails '' drive write careless 2 0 8
	drive check shadow 1
	drive check vol 1
}

test_features_come_back_in_the_table() {
	local node table given shown

	set_up
	node=$(stat --dereference --format %Hr:%Lr $VOLUME)
	table="0 4096 thresher-shadow $node $(tell snapshot)"
	while IFS='|' read -r given shown; do
		dmsetup create shadow --table "$table $given"
		assert_eq "$(dmsetup table shadow)" "$table$shown"
		dmsetup remove shadow
	done <<-EOF
		0|
		1 evictable| 1 evictable
		2 writable evictable| 2 writable evictable
		2 evictable writable| 2 writable evictable
	EOF
	assert_refused repeated dmsetup create shadow --table "$table 2 evictable evictable"
}

test_an_overlay_is_private_and_lasts() {
	local older id

	set_up
	older=$(tell snapshot)
	id=$(tell snapshot)
	open_writable writable "$id"
	open_shadow plain vol "$id"
	drive write writable 2 5 1000
	drive write vol 3
	drive check plain 1
	dmsetup remove writable plain
	reactivate
	assert_eq "$(listed "$id" flags)" overlay
	assert_status vol overlay_sectors 1008
	open_writable writable "$id"
	drive <<-EOF
		check writable 1 0 5
		check writable 2 5 1000
		check writable 1 1005 3091
		check vol 3
		shadow vol $id 1
		shadow vol $older 1
	EOF
}

test_reset_and_deletion_give_an_overlay_s_space_back() {
	local id

	set_up
	id=$(tell snapshot)
	open_writable writable "$id"
	drive write writable 2
	assert_fails busy tell reset "$id"
	dmsetup remove writable
	tell reset "$id"
	tell settle
	assert_eq "$(listed "$id" flags)" -
	assert_status vol overlay_sectors 0
	open_writable writable "$id"
	drive check writable 1
	drive write writable 3
	dmsetup remove writable
	tell delete "$id"
	tell settle
	assert_status vol used_sectors 0
}

test_rewriting_an_overlay_does_not_fill_the_pool() {
	set_up 1M 12M 64
	tell set on_full queue
	open_writable writable "$(tell snapshot)"
	printf 'write writable %d\n' {2..25} | drive
	drive check writable 25
	tell settle
	assert_status vol overlay_sectors $MIB
}

test_flush_and_fua_cover_an_overlay() {
	set_up
	open_writable writable "$(tell snapshot)"
	drive write writable 2 0 8
	assert_ge "$(cost flushes "$pool" drive fua writable 2 0 8)" 1 "flushes, FUA"
	assert_ge "$(cost flushes "$pool" drive <<<$'write writable 3 8 8\nflush writable')" 1 \
		"flushes, flush"
}

# replay_log [MOUNT_OPTION...]: beside the mounted origin, with its log dirty.
replay_log() {
	local id

	mount_at mnt $VOLUME
	echo before >mnt/file
	sync mnt/file
	id=$(tell snapshot)
	echo now >mnt/file
	sync mnt/file
	open_shadow plain vol "$id"
	open_writable writable "$id"
	dmesg --clear
	mount_at old /dev/mapper/writable "$@"
	[[ $(dmesg) == *recovery* ]] || fail "no log was replayed"
	assert_eq "$(<old/file) $(<mnt/file)" "before now"
	echo changed >old/file
	umount old
	assert_eq "$(<mnt/file)" now
}

test_ext4_replays_its_log() {
	master=$(make_disk 16M)
	pool=$(make_disk 64M)
	activate
	mkfs.ext4 -q $VOLUME
	replay_log
	e2fsck -fn /dev/mapper/writable
	[[ $(dumpe2fs -h /dev/mapper/plain) == *needs_recovery* ]] || fail "the snapshot changed"
}

test_xfs_replays_its_log() {
	master=$(make_disk 300M)
	pool=$(make_disk 128M)
	mkfs.xfs -q "$master"
	activate
	replay_log -o nouuid
	xfs_repair -n /dev/mapper/writable
	assert_fails "recovery required" sh -c 'mount -o ro,nouuid /dev/mapper/plain old || ! dmesg'
}

test_a_volume_with_a_shadow_cannot_be_removed() {
	set_up
	open_shadow shadow vol "$(tell snapshot)"
	assert_fails busy dmsetup remove vol
	drive check shadow 1
}

limits_of() {
	local name

	for name in {logical,physical}_block_size {discard,write_zeroes}_max_bytes \
		write_cache fua; do
		queue "/dev/mapper/$1" "$name"
	done | paste -sd ' '
}

# replace_table NAME TABLE
replace_table() {
	dmsetup reload "$1" --table "$2"
	dmsetup resume "$1"
}

test_a_shadow_has_its_own_limits_after_any_table() {
	local table

	master=$(make_disk 2M 4096)
	pool=$(make_disk 64M)
	activate
	table="0 4096 thresher-shadow $VOLUME $(tell snapshot)"
	dmsetup create shadow --table "0 4096 linear $(make_disk 2M) 0"
	replace_table shadow "$table 1 writable"
	assert_eq "$(limits_of shadow)" "4096 4096 0 0 write back 1"
	replace_table shadow "$table"
	assert_eq "$(limits_of shadow)" "4096 4096 0 0 write through 0"
}

test_a_shadow_does_not_keep_the_volume_s_page_cache() {
	set_up
	open_shadow shadow vol "$(tell snapshot)"
	echo closed | dd of=$VOLUME bs=4k conv=sync status=none
	open_shadow later vol "$(tell snapshot)"
	assert_eq "$(head -n 1 /dev/mapper/later)" closed
	assert_eq "$(head -n 1 $VOLUME)" closed

	dmsetup create above --table "0 4096 linear $VOLUME 0"
	echo above | dd of=/dev/mapper/above bs=4k conv=sync status=none
	dmsetup remove above
	assert_eq "$(head -n 1 $VOLUME)" above
}

has_no_devices() {
	[[ $(dmsetup ls) == "No devices found" ]]
}

test_a_volume_can_go_with_its_last_shadow() {
	set_up
	open_shadow shadow vol "$(tell snapshot name kept)"
	dmsetup remove_all
	has_no_devices

	activate
	open_shadow shadow vol kept
	dmsetup remove --deferred vol
	drive check shadow 1
	dmsetup remove shadow
	eventually has_no_devices
}

# kernels: 6.1 6.12 debug

test_shadows_fail_after_a_forced_removal() {
	local id

	set_up
	id=$(tell snapshot)
	drive write vol 2 0 $MIB
	open_shadow shadow vol "$id"
	open_writable writable "$id"
	# It puts an error target in the volume's place, and then finds it open.
	assert_fails busy dmsetup remove --force vol
	assert_fails "Input/output" drive check shadow 1 0 8
	assert_fails "Input/output" drive check shadow 1 $MIB 8
	assert_fails "Input/output" drive write writable 3 0 8
	dmsetup remove shadow writable
	reactivate
	drive shadow vol "$id" 1
}
