# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# Pools of several devices.
# kernels: 6.1

. tests/guest/fixture.sh

# Three devices, all in use by snapshot $id.
set_up_three() {
	second=$(make_disk 8M)
	third=$(make_disk 8M 4096)
	set_up 13M 8M 128 pool_dev "$second" pool_dev "$third"
	id=$(tell snapshot)
	drive write vol 2
	assert_status vol evicted 0
}

test_devices_are_recognised_in_any_order() {
	set_up_three
	assert_ge "$(count written "$second")" $MIB "written to the second"
	assert_ge "$(count written "$third")" $MIB "written to the third"
	dmsetup remove vol
	create_volume vol "$master" "$third" 128 pool_dev "$pool" pool_dev "$second"
	drive shadow vol "$id" 1
	reload 128 pool_dev "$third" pool_dev "$second"
	drive shadow vol "$id" 1
}

test_the_pool_grows_online() {
	local second total id

	set_up 16M 8M 128
	id=$(tell snapshot)
	open_shadow shadow vol "$id"
	drive write vol 2 0 $MIB
	total=$(status total_sectors)
	resize_disk "$pool" 16M
	reload 128
	assert_status vol total_sectors $((total + 8 * MIB))
	second=$(make_disk 12M)
	reload 128 pool_dev "$second"
	# Each device keeps 2 MiB, so that it can take over the superblocks and the journal.
	assert_status vol total_sectors $((total + 18 * MIB))
	drive write vol 3
	drive check shadow 1
	dmsetup remove shadow
	reactivate 128 pool_dev "$second"
	drive shadow vol "$id" 1
}
