# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2119
# Tables, status and settings, and what lasts over a reload or a reactivation.
# kernels: 6.1 6.12

. tests/guest/fixture.sh

test_a_new_pool_s_status() {
	local pair

	set_up 2M 64M
	for pair in state=ok mode=cow snapshots=0 {used,live,redirected,captured}_sectors=0 \
		{repacked,index,restoring,overlay}_sectors=0 rank{1..8}_sectors=0 evicted=0 \
		damaged=0 low_on_space=0 master=complete on_full=evict low_water=10 \
		cleaner=idle discard=ignore full_timeout=60; do
		[[ "${line:=$(dmsetup status vol)} " == *" $pair "* ]] || fail "no $pair in: $line"
	done
	[[ $line =~ ^0\ 4096\ thresher(\ [a-z0-9_]+=[^ =]+)+\ ?$ ]] || fail "malformed: $line"
	assert_ge "$(status total_sectors)" $((61 * MIB)) total_sectors
	assert_le "$(status free_sectors)" "$(status total_sectors)" free_sectors
	assert_le "$(status row_limit)" $((16 * MIB)) row_limit
	assert_ge "$(status memory_bytes)" 1 memory_bytes
}

test_tables_load_again() {
	local id name
	local -A tables

	set_up 2M 64M 16 mode auto pool_dev "$(make_disk 8M)" pool_dev "$(make_disk 8M)"
	id=$(tell snapshot name daily)
	drive write vol 2
	open_shadow shadow vol daily
	open_writable writable daily
	for name in vol shadow writable; do
		tables[$name]=$(dmsetup table $name)
	done
	[[ ${tables[vol]} == *" 16 6 "*"mode auto pool_dev "*" pool_dev "* ]] ||
		fail "${tables[vol]}"
	[[ ${tables[writable]} == *" 1 writable" ]] || fail "${tables[writable]}"

	for name in vol writable; do
		dmsetup reload $name --table "${tables[$name]}"
		dmsetup resume $name
		assert_eq "$(dmsetup table $name)" "${tables[$name]}"
	done
	dmsetup reload shadow --readonly --table "${tables[shadow]}"
	dmsetup resume shadow
	drive check shadow 1
	dmsetup remove shadow writable vol
	dmsetup create vol --table "${tables[vol]}"
	assert_eq "$(dmsetup table vol)" "${tables[vol]}"
	drive check vol 2
	drive shadow vol "$id" 1
}

test_settings_and_snapshots_are_kept_in_the_pool() {
	local settings=(on_full=queue low_water=25 row_limit=4096 cleaner=off discard=passdown
		full_timeout=7 cache_size=8192) setting list

	set_up
	for setting in "${settings[@]}"; do
		echo "message vol set ${setting/=/ }"
	done | drive
	tell snapshot rank 5 name a.B_c+d:e-9
	tell hold "$(tell snapshot)"
	list=$(tell list)
	reactivate
	for setting in "${settings[@]}"; do
		assert_status vol "${setting%=*}" "${setting#*=}"
	done
	assert_eq "$(tell list)" "$list"
}

test_nothing_is_written_before_the_resume() {
	master=$(make_disk 2M)
	pool=$(make_disk 64M)
	dmsetup create vol --notable
	dmsetup load vol --table "$(volume_table "$master" "$pool")"
	dmsetup remove vol
	assert_eq "$(count written "$master" "$pool")" 0 "written"
}

test_a_table_that_is_never_resumed_changes_nothing() {
	local spare id

	set_up
	spare=$(make_disk 8M)
	id=$(tell snapshot)
	dmsetup load vol --table "$(volume_table "$master" "$pool" 8 mode row pool_dev "$spare")"
	drive write vol 2
	dmsetup clear vol
	assert_status vol mode cow
	assert_eq "$(count written "$spare")" 0 "written to the spare disk"
	reactivate
	drive shadow vol "$id" 1
}

test_a_snapshot_while_suspended() {
	local id writer

	set_up
	dmsetup suspend vol
	drive write vol 2 &
	writer=$!
	id=$(tell snapshot)
	dmsetup resume vol
	wait $writer
	drive shadow vol "$id" 1
	drive check vol 2
}
