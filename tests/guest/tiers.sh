# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# The cold tier, and emptying a device.
# kernels: 6.12

. tests/guest/fixture.sh

set_up_tiers() {
	cold=${1:-$(make_disk 32M)}
	set_up 2M 32M 8 cold_dev "$cold"
}

# Snapshot 1 has rank 5 and snapshot 2 rank 1; each has its number as its stamp.
take_two() {
	drive >/dev/null <<-EOF
		message vol snapshot rank 5
		write vol 2
		message vol snapshot
		write vol 3
		message vol settle
	EOF
}

check_two() {
	printf '%s\n' 'shadow vol 1 1' 'shadow vol 2 2' 'check vol 3' | drive
}

# assert_cold SNAPSHOT: reading it takes its data from the cold device.
assert_cold() {
	assert_ge "$(cost read "$cold" drive shadow vol "$1" "$1")" $((2 * MIB)) "read cold"
}

# Moving a segment reads the cold device too, so none may be on its way.
assert_fast() {
	tell settle
	assert_eq "$(cost read "$cold" drive shadow vol "$1" "$1")" 0 "read cold"
}

test_chosen_ranks_go_cold() {
	set_up_tiers
	take_two
	assert_status vol cold_used_sectors 0
	tell set cold_ranks 4-6,8
	tell settle
	assert_status vol cold_used_sectors $((2 * MIB))
	reactivate 8 cold_dev "$cold"
	assert_cold 1
	assert_fast 2

	tell rank 2 8
	tell settle
	assert_cold 2
	printf 'message vol %s\n' 'delete 1' 'delete 2' settle | drive
	assert_status vol cold_used_sectors 0
	assert_status vol used_sectors 0
}

test_old_snapshots_go_cold_unasked() {
	set_up_tiers
	tell set cold_after 3600
	take_two
	assert_status vol cold_used_sectors 0
	date --set '2 hours' >/dev/null
	trap "date --set '2 hours ago' >/dev/null" EXIT
	drive <<<$'message vol snapshot\nwrite vol 4'
	eventually has_status_above cold_used_sectors $((4 * MIB - 1))
	tell settle
	assert_cold 1
	assert_cold 2
	assert_fast 3
}

test_a_full_fast_tier_spills_and_evicts_nothing() {
	local round

	cold=$(make_disk 64M)
	set_up 2M 12M 8 cold_dev "$cold"
	for round in {2..13}; do
		echo "message vol snapshot"
		echo "write vol $round"
	done | drive >/dev/null
	assert_status vol evicted 0
	assert_cold 1
	assert_fast 12
}

test_every_device_can_be_evacuated_and_dropped() {
	local second first

	second=$(make_disk 32M)
	set_up_tiers
	tell set cold_ranks 5
	take_two
	open_writable writable 2
	drive write writable 9 0 64
	reload 8 mode row cold_dev "$cold" pool_dev "$second"
	drive <<<$'message vol set cleaner off\nmessage vol snapshot\nwrite vol 3 0 64'

	assert_refused missing reload 8 pool_dev "$second"
	tell evacuate "$cold"
	assert_status vol cold_used_sectors 0
	reload 8 mode row pool_dev "$second"
	first=$pool pool=$second
	tell evacuate "$first"
	assert_eq "$(cost moved "$first" drive write vol 3 64 64)" 0 "moved on the empty device"
	reload 8 mode row
	blkdiscard --force "$cold"
	blkdiscard --force "$first"

	drive check writable 9 0 64
	dmsetup remove writable
	reactivate
	assert_status vol cold_total_sectors 0
	check_two
}

test_an_evacuation_without_room_is_refused() {
	local second

	second=$(make_disk 8M)
	set_up 4M 32M
	take_two
	assert_refused "last fast device" tell evacuate "$pool"
	assert_refused "not a device of the pool" tell evacuate "$master"
	reload 8 pool_dev "$second"
	assert_refused "have room for" tell evacuate "$pool"
	check_two
}

# The server and the client are both in the guest, whose only network is its loopback.
connect() {
	nbdkit --ipaddr 127.0.0.1 --pidfile "$T/nbdkit.pid" file "$T/remote"
	nbd-client -nonetlink 127.0.0.1 /dev/nbd0 &>/dev/null
}

is_gone() {
	! kill -0 "$1" 2>/dev/null
}

test_a_cold_tier_on_the_network_goes_away_and_returns() {
	modprobe nbd nbds_max=1
	truncate --size 32M remote
	trap 'kill "$(<"$T/nbdkit.pid")"' EXIT
	connect
	set_up_tiers /dev/nbd0
	tell set cold_ranks 5
	take_two
	assert_cold 1

	kill -KILL "$(<nbdkit.pid)"
	eventually is_gone "$(<nbdkit.pid)"
	assert_fails "Input/output" drive shadow vol 1 1
	drive >/dev/null <<-EOF
		shadow vol 2 2
		message vol snapshot rank 5
		write vol 4
		message vol scrub
		message vol settle
		shadow vol 3 3
	EOF
	assert_status vol state ok
	assert_status vol cold_silent 1
	assert_eq "$(listed 1 flags)" - "the flags of a snapshot that is out of reach"
	# The kernel lets go of a dead connection only when the device is closed.
	dmsetup remove vol
	eventually test ! -e /sys/block/nbd0/pid
	activate 8 cold_dev "$cold"
	drive <<<$'check vol 4\nshadow vol 2 2\nshadow vol 3 3'

	connect
	reload 8 cold_dev "$cold"
	tell settle
	assert_status vol cold_silent 0
	assert_cold 1
	assert_cold 3
	tell evacuate "$cold"
	reload
	drive shadow vol 1 1
}
