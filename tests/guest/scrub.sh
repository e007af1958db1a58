# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2119
# What a scrub finds, and whom it blames.
# kernels: 6.12

. tests/guest/fixture.sh

scrub() {
	printf 'message vol %s\n' scrub settle | drive
}

damaged_ids() {
	tell list | sed -n 's/^id=\([0-9]*\).*damaged.*/\1/p' | paste -sd ' '
}

# spoil STAMP SECTOR: in the pool, which must have one copy of it.
spoil() {
	tell settle
	drive flip "$pool" "$(drive locate "$pool" "$1" "$2")"
}

# Of five snapshots, 2 and 3 share the first half, and 1 to 4 the second.
set_up_five() {
	set_up 2M 16M
	drive >/dev/null <<-EOF
		message vol snapshot
		write vol 2 0 $MIB
		message vol snapshot rank 3
		message vol snapshot
		write vol 3 0 $MIB
		message vol snapshot
		write vol 4
		message vol snapshot
		write vol 5 0 $MIB
		message vol settle
	EOF
}

test_a_scrub_reads_everything_in_the_background() {
	local before used read

	set_up_five
	before=$(events)
	used=$(status live_sectors)
	read=$(count read "$pool")
	tell scrub
	eventually has_status scrub idle
	eventually events_above "$before"
	assert_ge $(($(count read "$pool") - read)) "$used" "read"
	assert_ge "$(status scrub_total_sectors)" "$used" scrub_total_sectors
	assert_status vol scrubbed_sectors "$(status scrub_total_sectors)"
	assert_status vol damaged 0
	assert_silent damaged_ids
}

test_a_scrub_shows_its_progress_and_survives_a_reactivation() {
	set_up_five
	dmsetup suspend vol
	tell scrub
	assert_status vol scrub running
	assert_status vol scrubbed_sectors 0
	drive flip "$pool" "$(drive locate "$pool" 3 0)"
	reactivate
	tell settle
	assert_status vol scrub idle
	assert_eq "$(damaged_ids)" 4
	tell delete 4
	tell settle
}

test_exactly_the_snapshots_that_need_a_damaged_chunk_are_flagged() {
	set_up_five
	spoil 2 100
	scrub
	assert_eq "$(damaged_ids)" "2 3"
	assert_ge "$(status damaged)" 1 damaged
	reactivate
	assert_eq "$(damaged_ids)" "2 3"
	assert_fails "Input/output" drive shadow vol 3 2 100 1

	printf 'message vol %s\n' 'delete 2' 'delete 3' | drive
	scrub
	assert_silent damaged_ids
	drive <<-EOF
		shadow vol 1 1
		shadow vol 4 3 0 $MIB
		shadow vol 4 1 $MIB $MIB
		shadow vol 5 4
	EOF
	spoil 1 3000
	scrub
	assert_eq "$(damaged_ids)" "1 4"
	drive shadow vol 5 4
	printf 'message vol %s\n' 'delete 1' 'delete 4' settle | drive
}

# kernels: 6.1

test_damage_to_a_checkpoint_touches_its_diffs() {
	local round

	set_up 1M 16M
	tell set diff_window 0
	tell set checkpoint_every 3
	for round in {2..7}; do
		echo "message vol snapshot lazy"
		echo "write vol $round 0 1 8 256"
	done | drive >/dev/null
	# This sector is whole only in the second checkpoint, snapshot 4.
	spoil 4 8
	scrub
	assert_eq "$(damaged_ids)" "4 5 6"
	printf 'message vol delete %d\n' 4 5 6 | drive
	scrub
	assert_silent damaged_ids
	drive shadow vol 3 3 0 1 8 256
}

test_damage_to_an_overlay_flags_its_snapshot() {
	set_up_five
	open_writable writable 3
	drive write writable 9 0 64
	dmsetup remove writable
	spoil 9 8
	scrub
	assert_eq "$(damaged_ids)" 3
	tell reset 3
	scrub
	assert_silent damaged_ids
}

# kernels: 6.1

test_metadata_is_read_from_the_disk_and_healed() {
	set_up_five
	drive shadow vol 1 1
	scrub
	drive blocks "$pool" | awk -v pool="$pool" '$2 == "descriptor" || $2 == "node" ||
		($2 == "super" && !seen++) { print "flip " pool " " $1 * 4096 + 2000 }' | drive
	scrub
	assert_ge "$(status damaged)" 3 damaged
	assert_silent damaged_ids
	reactivate
	drive <<<$'shadow vol 1 1\nshadow vol 5 4'
}

# kernels: 6.1

test_a_damaged_diff_spares_its_checkpoint() {
	local block

	set_up 1M 8M
	drive >/dev/null <<-EOF
		message vol snapshot lazy
		write vol 2 0 1 8 256
		message vol snapshot lazy
		write vol 3 0 1 8 256
		message vol settle
	EOF
	drive blocks "$pool" >whole
	printf 'message vol %s\n' 'set diff_window 0' settle | drive
	# A diff has no stamp to find it by, but it is the only new data.
	block=$(drive blocks "$pool" | grep -vxFf whole |
		awk '$2 == "data" && !seen++ { print $1 }')
	drive flip "$pool" $((block * 4096 + 100))
	reactivate
	assert_fails "Input/output" drive shadow vol 2 2 0 1 8 256
	drive shadow vol 1 1
	scrub
	assert_eq "$(damaged_ids)" 2
	printf 'message vol %s\n' 'delete 2' settle | drive
}
