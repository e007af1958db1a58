# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2119
# A pool that fills: the warning, the three policies, and the ways out.
# kernels: 6.1

. tests/guest/fixture.sh

# set_up_small POLICY [ARG...]: the pool cannot hold one whole copy of the volume.
set_up_small() {
	set_up 8M 8M 8 "${@:2}"
	tell set on_full "$1"
}

# Overwrite the volume until a write is refused.
fill_up() {
	assert_fails "No space left" drive write vol 2 0 128 128 128
}

test_an_event_comes_before_the_pool_is_full() {
	local before start=0

	set_up 16M 16M
	tell set low_water 50
	tell snapshot
	before=$(events)
	while has_status low_on_space 0; do
		assert_eq "$(events)" "$before" "events above the mark"
		drive write vol 2 $start $MIB
		start=$((start + MIB))
	done
	eventually events_above "$before"
	assert_status vol state ok
	assert_status vol evicted 0
	assert_ge "$(status free_sectors)" $((3 * MIB)) "free at the event"
	tell delete "$(snapshot_ids)"
	tell settle
	assert_status vol low_on_space 0
}

test_evict_takes_the_oldest_of_the_lowest_rank() {
	local name stamp=1 order='' before
	local -A id

	set_up 1M 16M
	for name in high:3 held:1 open:1 middle:2 first:1 second:1; do
		id[${name%:*}]=$(tell snapshot name "${name%:*}" rank "${name#*:}")
		drive write vol $((++stamp))
	done
	tell hold held
	open_shadow shadow vol open
	tell set low_water 0
	before=$(events)
	# Quarter megabytes, so that one eviction is always enough.
	while [[ $order != *high* ]]; do
		printf 'message vol snapshot rank 8\nwrite vol %d 0 512\n' $((++stamp)) |
			drive >/dev/null
		tell list >left
		for name in high middle second first; do
			[[ $order == *$name* || $(<left) == *"name=$name "* ]] || order+=" $name"
		done
	done
	assert_eq "$order" " first second middle high"
	assert_status vol evicted 4
	eventually events_above "$before"
	drive shadow vol "${id[held]}" 2
	drive check shadow 3
}

test_evict_lets_a_write_larger_than_the_pool_through() {
	set_up_small evict
	tell snapshot
	drive write vol 2
	drive check vol 2
	assert_status vol evicted 1
	assert_status vol snapshots 0
}

test_with_nothing_to_evict_writes_time_out() {
	local id

	set_up_small evict
	tell set full_timeout 1
	id=$(tell snapshot)
	tell hold "$id"
	fill_up
	assert_status vol evicted 0
	drive shadow vol "$id" 1
}

test_error_refuses_only_the_writes_that_need_space() {
	local id

	set_up_small error
	id=$(tell snapshot)
	fill_up
	assert_status vol state full
	drive <<-EOF
		check vol 2 0 $MIB
		fua vol 3 0 $MIB
		check vol 1 $((7 * MIB)) $MIB
		shadow vol $id 1
	EOF
}

test_a_full_pool_can_be_activated_and_emptied() {
	local mode id

	for mode in cow row; do
		set_up_small error mode $mode
		id=$(tell snapshot)
		fill_up
		reactivate 8 mode $mode
		tell drain
		drive check "$master" 2 0 $MIB
		drive shadow vol "$id" 1
		tell delete "$(tell snapshot)"
		tell delete "$id"
		tell settle
		assert_status vol state ok
		assert_status vol used_sectors 0
		drive write vol 3
		dmsetup remove vol
	done
}

# Leaves $writer waiting for space, and $id as the snapshot in its way.
queue_a_write() {
	set_up_small queue
	tell set full_timeout 600
	id=$(tell snapshot)
	drive write vol 2 &
	writer=$!
	eventually has_status state full
}

test_queued_writes_go_on_after_a_deletion() {
	queue_a_write
	tell delete "$id"
	wait "$writer"
	drive check vol 2
	assert_status vol evicted 0
}

test_queued_writes_fail_when_the_policy_becomes_error() {
	queue_a_write
	tell set on_full error
	! wait "$writer" || fail "the write went through"
	drive shadow vol "$id" 1
}

# kernels: 6.1 6.12

test_queued_writes_go_on_after_the_pool_has_grown() {
	queue_a_write
	dmsetup suspend --noflush --nolockfs vol
	resize_disk "$pool" 32M
	reload
	wait "$writer"
	assert_status vol state ok
	drive check vol 2
	drive shadow vol "$id" 1
}

# kernels: 6.1

test_queued_writes_go_on_after_a_device_is_added() {
	queue_a_write
	dmsetup load vol --table "$(volume_table "$master" "$pool" 8 pool_dev "$(make_disk 16M)")"
	dmsetup resume --noflush --nolockfs vol
	wait "$writer"
	drive check vol 2
	drive shadow vol "$id" 1
}

test_a_full_overlay_leaves_the_volume_alone() {
	local id

	set_up_small error
	id=$(tell snapshot)
	open_writable shadow "$id"
	assert_fails "No space left" drive write shadow 2 0 128 128 128
	drive check shadow 2 0 $MIB
	dmsetup remove shadow
	tell reset "$id"
	tell settle
	drive write vol 3 0 $MIB
	drive shadow vol "$id" 1
}
