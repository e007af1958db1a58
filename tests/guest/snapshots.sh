# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2119
# The messages that manage snapshots and ask about them.
# kernels: 6.1

. tests/guest/fixture.sh

test_list() {
	local before=$EPOCHSECONDS first second time

	set_up
	first=$(message vol snapshot name daily rank 3)
	second=$(message vol snapshot)
	time=$(listed "$first" time)
	((time >= before - 1 && time <= EPOCHSECONDS)) || fail "taken at $time, not after $before"
	assert_eq "$(message vol list | sed 's/ time=[0-9]*//')" \
		"id=$first name=daily rank=3 sectors=4096 flags=-
id=$second name=- rank=1 sectors=4096 flags=-"
	tell rank daily 8
	assert_eq "$(listed "$first" rank)" 8
	assert_silent tell list $((second + 1))
}

test_ids_are_never_reused_but_names_are() {
	local first

	set_up
	first=$(tell snapshot name daily)
	tell delete daily
	reactivate
	assert_ge "$(tell snapshot name daily)" $((first + 1)) "the next id"
}

test_held_and_open_snapshots_cannot_be_deleted() {
	local id

	set_up
	id=$(tell snapshot name kept)
	tell hold kept
	reactivate
	open_shadow shadow vol kept
	assert_eq "$(listed "$id" flags)" held,open
	dmsetup remove shadow
	assert_fails busy tell delete kept
	tell release kept
	open_shadow shadow vol kept
	assert_fails busy tell delete kept
	dmsetup remove shadow
	tell delete kept
	assert_status vol snapshots 0
}

test_usage_of_neighbours_is_what_deleting_both_frees() {
	local one two three

	set_up
	one=$(tell snapshot)
	drive write vol 2 0 80
	two=$(tell snapshot)
	drive write vol 3 0 800
	three=$(tell snapshot)
	drive write vol 4 0 1600
	assert_eq "$(tell usage "$one")" sectors=80
	assert_eq "$(tell usage "$two")" sectors=80
	assert_eq "$(tell usage "$three")" sectors=800
	assert_eq "$(tell usage "$two" "$one")" sectors=880
	assert_eq "$(tell usage "$one" "$three")" sectors=880
	assert_eq "$(tell usage "$one" "$two" "$three")" sectors=2480
	assert_status vol live_sectors 2480
	tell delete "$one"
	tell delete "$two"
	tell settle
	assert_status vol live_sectors 1600
}

test_changes() {
	local one two three

	set_up
	drive write vol 2 2000 8
	one=$(tell snapshot)
	drive write vol 3 9 1
	drive write vol 3 100 30
	two=$(tell snapshot)
	drive write vol 4 16 8
	three=$(tell snapshot)
	drive write vol 5 3000 8
	assert_eq "$(tell changes "$one" "$two")" $'start=8 sectors=8\nstart=96 sectors=40'
	assert_eq "$(tell changes "$two" "$three")" "start=16 sectors=8"
	tell delete "$two"
	tell settle
	assert_eq "$(tell changes "$one" "$three")" $'start=8 sectors=16\nstart=96 sectors=40'
	assert_eq "$(tell changes "$one" "$three" 24)" "start=96 sectors=40"
	assert_silent tell changes "$one" "$three" 136
}

test_changes_include_redirects_and_growth() {
	local one two

	set_up 1M 64M 8 mode row
	tell set cleaner off
	one=$(tell snapshot)
	drive write vol 2 64 8
	resize_disk "$master" 2M
	reload 8 mode row
	two=$(tell snapshot)
	assert_status vol redirected_sectors 8
	assert_eq "$(tell changes "$one" "$two")" $'start=64 sectors=8\nstart=2048 sectors=2048'
}

test_changes_come_in_pages() {
	local one two

	set_up 2M 64M 1
	one=$(tell snapshot)
	drive write vol 2 0 1 2 1100
	two=$(tell snapshot)
	{
		message vol changes "$one" "$two"
		message vol changes "$one" "$two" 1999
	} | sed '/^$/d' >got
	printf 'start=%d sectors=1\n' {0..2198..2} | diff - got
}
