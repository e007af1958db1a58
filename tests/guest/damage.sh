# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2119
# A pool whose data has rotted.
# kernels: 6.12

. tests/guest/fixture.sh

# spoil STAMP [ARG...]: flip a bit in the pool's copy of sector 9, and activate again.
spoil() {
	dmsetup remove vol
	drive flip "$pool" "$(drive locate "$pool" "$1" 9)"
	activate 8 "${@:2}"
}

test_a_damaged_chunk_fails_alone() {
	local hit spared

	set_up 2M 8M
	hit=$(tell snapshot)
	drive write vol 2 0 256
	spared=$(tell snapshot)
	drive write vol 3 0 256
	spoil 1
	assert_fails "Input/output" drive shadow vol "$hit" 1 9 1
	assert_ge "$(status damaged)" 1 damaged
	assert_status vol state ok
	drive <<-EOF
		shadow vol $hit 1 0 8
		shadow vol $hit 1 16 4080
		shadow vol $spared 2 0 256
		check vol 3 0 256
		message vol delete $hit
		message vol settle
		shadow vol $spared 2 0 256
	EOF
}

# assert_hole VIEW...: in each, sectors 8 to 15 alone fail. A VIEW is the start of a command.
assert_hole() {
	local view

	lossy
	for view; do
		assert_fails "Input/output" drive <<<"$view 8 8"
		drive <<<"$view 0 8"$'\n'"$view 16 240"
	done
}

test_a_damaged_redirect_is_one_lost_chunk_until_it_is_overwritten() {
	local before after

	set_up 2M 8M 8 mode row
	tell set cleaner off
	tell set row_limit 512
	before=$(tell snapshot)
	drive write vol 3 0 256
	after=$(tell snapshot)
	spoil 3 mode row
	assert_hole "check vol 3"
	drive <<<$'write vol 4 256 64 64 60\nmessage vol drain'
	assert_status vol master complete
	assert_status vol lost_sectors 8
	assert_eq "$(tell lost)" "start=8 sectors=8"
	assert_silent tell lost 16

	reactivate
	assert_hole "check vol 3" "shadow vol $after 3"
	assert_fails "Input/output" drive write vol 5 9 1
	drive <<<$'fua vol 5 8 8\ncheck vol 5 8 8\nmessage vol drain'
	assert_status vol lost_sectors 0
	drive <<<"check $master 5 8 8"$'\n'"shadow vol $before 1"
	assert_hole "shadow vol $after 3"
}

test_a_damaged_snapshot_is_restored_and_that_is_undone() {
	local id undo

	set_up 2M 8M
	id=$(tell snapshot)
	drive write vol 2 0 256
	spoil 1
	undo=$(tell restore "$id")
	tell drain
	assert_hole "check vol 1"
	assert_eq "$(tell lost)" "start=8 sectors=8"
	tell restore "$undo"
	tell drain
	assert_status vol lost_sectors 0
	drive <<<"check $master 2 0 256"$'\nwrite vol 3\ncheck vol 3'
}
