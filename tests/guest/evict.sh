# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2119
# What a full pool gives up, and for whom.
# kernels: 6.1

. tests/guest/fixture.sh

# The pool cannot hold one whole copy of the volume, and writes do not wait.
set_up_small() {
	set_up 8M 8M
	tell set full_timeout 0
}

# overwrite DEVICE STAMP: all but the first MiB.
overwrite() {
	drive write "$1" "$2" $MIB 128 128 112
}

# Eight snapshots, each with 32 KiB of its own.
make_history() {
	local i

	for i in {1..8}; do
		printf 'message vol snapshot rank %d\nwrite vol %d 64 64\n' $((i % 3 + 1)) $((i + 1))
	done | drive >/dev/null
}

# open_evictable NAME SNAPSHOT
open_evictable() {
	dmsetup create "$1" --readonly \
		--table "0 $(sectors $VOLUME) thresher-shadow $VOLUME $2 1 evictable"
}

test_snapshots_that_would_free_nothing_stay() {
	set_up_small
	tell hold "$(tell snapshot)"
	printf 'message vol snapshot rank %d\n' 1 2 3 1 2 3 | drive >/dev/null
	assert_fails "No space left" overwrite vol 2
	assert_status vol evicted 0
}

test_snapshots_that_would_free_too_little_stay() {
	set_up_small
	tell hold "$(tell snapshot)"
	make_history
	tell settle
	assert_refused "cannot free" tell make_room $(($(status free_sectors) + 2 * MIB))
	assert_status vol evicted 0
	tell make_room $(($(status free_sectors) + 128))
	assert_ge "$(status evicted)" 1 evicted
	assert_le "$(status evicted)" 4 evicted
}

test_only_the_run_that_holds_the_space_goes() {
	set_up_small
	drive <<-EOF >/dev/null
		message vol snapshot rank 2
		message vol snapshot rank 3
		write vol 2 0 $((3 * MIB))
		message vol snapshot rank 1
		message vol snapshot rank 8
		write vol 3 0 128 128 48
	EOF
	assert_eq "$(snapshot_ids)" "3 4"
	drive shadow vol 3 2 0 $((3 * MIB))
}

test_a_write_that_owes_only_to_the_newest_gets_through() {
	set_up_small
	tell hold "$(tell snapshot)"
	assert_fails "No space left" overwrite vol 2
	tell snapshot
	drive write vol 3 $MIB 256
	assert_eq "$(snapshot_ids)" 1
}

test_an_overlay_costs_neither_history_nor_the_volume_s_room() {
	set_up_small
	make_history
	open_writable trial "$(tell snapshot)"
	assert_fails "No space left" overwrite trial 2
	assert_status vol state ok
	drive write vol 3 $MIB 256
	assert_status vol evicted 0

	tell set evict_overlays on
	drive write vol 3 $MIB 128 128 32
	assert_status vol evicted 0
	tell settle
	assert_status vol overlay_sectors 0
	assert_status trial state failed
	assert_fails "Input/output" drive check trial 2 $MIB 8
	drive shadow vol 9 1 $MIB $((7 * MIB))
}

# kernels: 6.12 debug

test_an_evictable_shadow_fails_and_a_yielding_hold_goes_last() {
	local name stamp=1 order=''

	set_up 1M 8M
	for name in base sending plain; do
		tell snapshot name $name rank $((++stamp))
		drive write vol $stamp
	done
	tell hold base yield
	assert_eq "$(listed 1 flags)" held,yields
	assert_refused "is held" tell delete base
	open_evictable shadow sending
	while [[ $order != *base* ]]; do
		printf 'message vol hold %d\nwrite vol %d 0 512\n' "$(tell snapshot)" $((++stamp)) |
			drive
		tell list >left
		for name in base sending plain; do
			[[ $order == *$name* || $(<left) == *"name=$name "* ]] || order+=" $name"
		done
	done
	assert_eq "$order" " plain sending base"
	assert_status shadow state failed
	assert_fails "Input/output" drive check shadow 2 0 8
}
