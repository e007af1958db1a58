# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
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

test_a_damaged_redirect_is_never_read_or_cleaned_as_data() {
	set_up 2M 8M 8 mode row
	tell set cleaner off
	tell snapshot
	drive write vol 3 8 8
	spoil 3 mode row
	assert_fails "Input/output" drive check vol 3 8 8
	drive check vol 1 0 8
	assert_fails '' tell drain
	drive check "$master" 1
	drive write vol 2 8 8
	drive check vol 2 8 8
}
