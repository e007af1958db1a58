# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# The command: rotation on real volumes. tests/command/policy.c has the long runs.

# shellcheck source=tests/guest/command-fixture.sh
. "$TOP/tests/guest/command-fixture.sh"

# configure LINE...
configure() {
	printf '%s\n' "$@" >"$ETC/vol.conf"
}

# rotate_at DATE...
rotate_at() {
	local date

	for date; do
		set_clock "$date"
		thresher rotate
	done
}

# taken: the day and time of each of rotation's snapshots in UTC, with its rank.
taken() {
	column name,rank list vol | sed -E 's/auto-20....(..T....)..Z[.0-9]* /\1:/g'
}

# kernels: 6.1

test_counts_ranks_holds_and_reasons() {
	export TZ=UTC
	create
	exits 0 "sets no count" thresher rotate vol
	assert_snapshots vol ""
	configure 'hourly = 2' 'daily = 2'
	thresher snapshot vol --name mine
	rotate_at '2030-03-04 22:00' '2030-03-04 22:30' '2030-03-04 23:00'
	thresher hold vol@latest
	rotate_at '2030-03-05 '{00,01,02}:00
	assert_eq "$(taken)" "mine 1 04T2200:3 04T2300:2 05T0000:3 05T0100:2 05T0200:2"

	set_clock '2030-03-06 00:00'
	assert_eq "$(thresher rotate --dry-run |
		awk 'NR > 1 { $1 = $3 = $4 = $6 = $7 = ""; print }' | tr -s ' ')" \
		"$(printf ' %s\n' "keep 1 not taken by rotation" "delete 3 expired" \
		"keep 2 held" "keep 3 daily 2 of 2" "delete 2 expired" "keep 2 hourly 2 of 2" \
		"take 3 daily 1 of 2, hourly 1 of 2")"
	assert_status vol snapshots 6
	thresher open vol@5
	thresher rotate
	assert_eq "$(taken)" "mine 1 04T2300:2 05T0000:3 05T0100:2 05T0200:2 06T0000:3"

	# The next of its day takes the place of a daily that is deleted, and its rank.
	thresher close vol@5
	thresher delete vol@4
	thresher rotate
	assert_eq "$(taken)" "mine 1 04T2300:2 05T0100:3 05T0200:2 06T0000:3"
}

test_the_end_of_daylight_saving_downtime_and_a_wrong_clock() {
	export TZ=America/Havana
	create
	configure 'daily = 3'
	# There, the hour after midnight comes twice.
	rotate_at '2030-11-02 12:00 UTC' '2030-11-03 '{04:00,04:59,05:00,05:30}' UTC' \
		'2030-11-04 04:30 UTC'
	assert_eq "$(taken)" "02T1200:3 03T0400:3"
	rotate_at '2030-11-20 12:00 UTC'
	assert_eq "$(taken)" "02T1200:3 03T0400:3 20T1200:3"
	rotate_at '2001-01-01 12:00 UTC' '2030-11-20 13:00 UTC'
	assert_eq "$(taken)" "03T0400:3 20T1200:3 01T1200:3"
}

test_hooks_surround_the_snapshot() {
	export TZ=UTC
	create
	# shellcheck disable=SC2016 # for the hooks
	configure 'daily = 1' \
		'pre_hook = drive write $THRESHER_VOLUME 2 ; echo "pre $THRESHER_RANK" >>log' \
		'post_hook = "drive write vol 3; echo $THRESHER_RESULT ${THRESHER_SNAPSHOT%T*} >>log"'
	rotate_at '2030-01-01 12:00' '2030-01-01 13:00'
	drive shadow vol 1 2
	drive check vol 3

	set_clock '2030-01-02 12:00'
	sed -i 's/^pre_hook.*/pre_hook = exit 9/' "$ETC/vol.conf"
	exits 1 "pre_hook failed with status 9" thresher rotate
	sed -i 's/^pre_hook.*/pre_hook = sleep 600\nhook_timeout = 2s/; s/drive write vol 3;//' \
		"$ETC/vol.conf"
	exits 1 "pre_hook was ended after 2s" thresher rotate
	assert_eq "$(taken)" "01T1200:3"
	assert_eq "$(xargs <log)" "pre 3 ok auto-20300101 failed auto-20300102 failed auto-20300102"
}

test_a_killed_rotation_leaves_no_lock() {
	local signal

	create
	for signal in TERM KILL; do
		configure 'daily = 1' 'pre_hook = echo $$ >hook; exec sleep 600' \
			'post_hook = touch undone'
		rm -f hook undone
		thresher rotate &
		eventually test -s hook
		exits $BUSY "another rotation of vol" thresher rotate
		kill -$signal $!
		wait $! || true
		[[ $signal == KILL || -e undone ]]
	done
	configure 'daily = 1'
	thresher rotate
	kill "$(<hook)"
	assert_status vol snapshots 1
}

test_one_bad_file_does_not_stop_the_others() {
	create
	create_blank bad
	configure 'daily = 1'
	printf 'daily = 1\r\nweekly = soon\r\n' >"$ETC/bad.conf"
	exits $USAGE "bad.conf:2: weekly must be" thresher rotate
	assert_eq "$(column volume list)" vol
	thresher deactivate bad
	thresher activate bad
}

test_low_water_grows_the_pool_before_it_fills() {
	local before

	create 16M 24M
	configure "low_water_hook = thresher extend \$THRESHER_VOLUME $(make_disk 64M)"
	thresher set vol low_water=60
	thresher snapshot vol
	thresher rotate
	assert_eq "$(column devices status)" "$pool"
	before=$(events)
	drive write vol 2 0 $((10 * MIB))
	eventually events_above "$before"
	exits 0 low_water_hook thresher rotate --dry-run
	exits 0 "low on space" thresher rotate
	assert_status vol low_on_space 0
	drive write vol 2
	assert_status vol evicted 0
	drive shadow vol 1 1
}

test_a_hook_sees_nothing_of_the_last_volume() {
	create 16M 24M
	# shellcheck disable=SC2016 # for the hooks
	local show='echo $THRESHER_VOLUME ${THRESHER_FREE_BYTES+free} ${THRESHER_TOTAL_BYTES+total}'

	configure "low_water_hook = $show >>log"
	thresher set vol low_water=99
	thresher snapshot vol
	drive write vol 2 0 $MIB
	create_blank web 16M
	printf '%s\n' 'daily = 1' "pre_hook = $show >>log" >"$ETC/web.conf"
	thresher rotate
	assert_eq "$(xargs <log)" "vol free total web"
}

test_periodic_scrub_finds_damage_and_it_is_dropped() {
	export TZ=UTC
	create
	configure 'daily = 9' 'scrub_interval = 1w' 'drop_damaged = yes'
	set_clock '2030-01-01 12:00'
	exits 0 "Started a scrub" thresher rotate
	drive write vol 2
	thresher settle
	thresher deactivate vol
	drive flip "$pool" "$(drive locate "$pool" 1 100)"
	thresher activate vol
	set_clock '2030-01-07 12:00'
	[[ $(thresher rotate) != *scrub* ]]
	set_clock '2030-01-08 12:30'
	exits 0 "Started a scrub" thresher rotate
	thresher settle
	exits 0 "Z: damaged." thresher rotate
	assert_eq "$(taken)" "07T1200:3 08T1230:3"
}

test_sent_snapshots_go_but_the_base_stays() {
	export TZ=UTC
	create
	create_blank copy
	configure 'daily = 9' 'drop_sent = yes'
	printf 'daily = 1\ntake = no\n' >"$ETC/copy.conf"
	rotate_at '2030-01-0'{1,2,3}' 12:00'
	thresher send vol@1 --output full
	thresher receive copy --input full
	thresher send -i vol@1 vol@2 | thresher receive copy
	rotate_at '2030-01-03 13:00'
	assert_eq "$(taken)" "01T1200:3 02T1200:3 03T1200:3"

	thresher mark-sent vol@2
	thresher rotate
	assert_eq "$(taken)" "02T1200:3 03T1200:3"
	configure 'daily = 1'
	exits 0 "base of the next incremental" thresher rotate vol --dry-run
	thresher send -i vol@2 vol@3 | thresher receive copy
	thresher rotate
	assert_snapshots copy "$(column name list vol | cut -d ' ' -f 2)"
}

test_svrotate_keeps_a_count_of_its_own() {
	local day

	rescue() {
		PATH=$T/bin "$T/bin/sh" "$TOP/tools/dmsetup-scripts/svrotate" "$@"
	}
	mkdir bin
	busybox --install -s bin
	ln -s "$(command -v dmsetup)" bin
	create
	thresher snapshot vol --name daily-by-hand
	for day in 1 2 3 4; do
		set_clock "2030-01-0$day 12:00 UTC"
		rescue -r 3 vol daily 2
		((day > 1)) || thresher hold vol@latest
	done
	rescue vol hourly 1
	assert_eq "$(column name,rank list vol | sed -E 's/T[0-9]+Z//g')" \
		"daily-by-hand 1 daily-20300101 3 daily-20300103 3 daily-20300104 3 hourly-20300104 1"
	assert_fails "bad count" rescue vol daily 0
	assert_fails "bad snapshot name" rescue vol 'a b' 1
}
