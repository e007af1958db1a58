# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2119
# on_failure=continue: the volume outlives its pool, and takes it back.

. tests/guest/failing-fixture.sh

# set_up_outage TIMEOUT [MODE [MASTER_SIZE [POOL_SIZE]]]
set_up_outage() {
	set_up_failing "${@:2}"
	tell set on_failure continue
	tell set failure_timeout "$1"
}

# start_waiting COMMAND...: leaves it as $waiter, held for the pool.
start_waiting() {
	"$@" <&0 &
	waiter=$!
	eventually has_status outage waiting
}

take_back() {
	mend pool
	eventually has_status state ok
	assert_status vol outage none
}

# assert_lost START COUNT: the snapshot has lost each of these chunks, and no other.
assert_lost() {
	local end=$(($1 + $2)) sector

	lossy
	assert_eq "$(for ((sector = $1; sector < end; sector += 8)); do
		echo "try shadow vol $id 1 $sector 8"
	done | drive 2>&1 | grep -c Input/output)" $(($2 / 8)) "lost chunks"
	drive shadow vol "$id" 1 0 "$1"
	drive shadow vol "$id" 1 $end $(($(sectors $VOLUME) - end))
}

# kernels: 6.1

test_a_short_outage_costs_nothing_in_any_mode() {
	local mode

	for mode in cow auto; do
		set_up_outage 600 $mode
		open_shadow shadow vol "$id"
		vanish pool
		start_waiting drive fua vol 3 1024 8
		drive check vol 1 2560 1536
		take_back
		wait "$waiter"
		drive <<<$'check vol 2 0 256\ncheck vol 3 1024 8\ncheck shadow 1\nflush vol'
		assert_status vol outages 0
		dmsetup remove shadow
		tear_down
	done
}

# kernels: 6.1 debug

test_a_long_outage_costs_the_snapshots_only_what_is_overwritten() {
	local later

	set_up_outage 1
	vanish pool
	# The last write is to a witness, and to chunks that have been captured.
	drive <<<$'write vol 3 1024 64\nflush vol\ncheck vol 3 1024 64\nfua vol 4 0 256'
	assert_status vol outage bypassed
	assert_status vol outages 1
	assert_eio tell snapshot
	take_back
	assert_lost 1024 64

	later=$(tell snapshot)
	drive write vol 5
	assert_eq "$(tell changes "$id" "$later")" $'start=0 sectors=256\nstart=1024 sectors=64'
	reactivate 8 outages 1
	tell settle
	assert_lost 1024 64
	drive <<<"shadow vol $later 4 0 256"$'\n'"shadow vol $later 3 1024 64"
	assert_eq "$(listed "$id" flags) $(listed "$later" flags)" "damaged -"
}

test_the_pool_comes_and_goes_under_load() {
	local round writers=()

	lossy
	set_up_outage 1 cow 8M 32M
	for round in 0 1; do
		while [[ ! -e stop ]]; do
			drive <<<"write vol 3 $((4096 + 4096 * round)) 8 16 128"$'\nflush vol'
		done &
		writers+=($!)
	done
	for round in 1 2 3; do
		vanish pool
		drive write vol 4 $((1024 + 8 * round)) 8
		take_back
		tell snapshot >/dev/null
	done
	touch stop
	wait "${writers[0]}"
	wait "${writers[1]}"
	drive <<-EOF
		check vol 3 4096 8 16 128
		check vol 3 8192 8 16 128
		check vol 4 1032 24
		shadow vol $id 1 0 1032
		shadow vol $id 1 4104 8 16 128
	EOF
}

# kernels: 6.12

test_a_mounted_file_system_does_not_notice() {
	lossy
	set_up_outage 1 cow 16M 32M
	mkfs.ext4 -q $VOLUME
	mount_at mnt $VOLUME
	echo one >mnt/one
	id=$(tell snapshot freeze)
	vanish pool
	echo two >mnt/two
	sync -f mnt
	assert_status vol outage bypassed
	take_back
	echo three >mnt/three
	id=$(tell snapshot freeze)
	umount mnt
	open_shadow shadow vol "$id"
	e2fsck -fn /dev/mapper/shadow
	mount_at mnt /dev/mapper/shadow -o ro
	assert_eq "$(cat mnt/{one,two,three} | xargs)" "one two three"
}

test_a_freeze_that_meets_the_outage_does_not_keep_the_pool_away() {
	set_up_outage 600 cow 16M 32M
	mkfs.ext4 -q $VOLUME
	mount_at mnt $VOLUME
	tell snapshot freeze
	echo dirty >mnt/file
	vanish pool
	start_waiting tell snapshot name after freeze
	take_back
	wait "$waiter"
	assert_status vol snapshots 3
}

flush_a_redirect_into_an_outage() {
	set_up_outage 600 row
	# The idle worker must not get to record the write first.
	start_waiting drive <<-EOF
		write vol 3 1024 8
		load pool 32768 error
		flush vol
	EOF
}

test_acknowledged_redirects_survive_if_their_data_does() {
	flush_a_redirect_into_an_outage
	take_back
	wait "$waiter"
	reactivate
	drive check vol 3 1024 8
}

test_a_flush_reports_redirects_whose_data_is_gone() {
	flush_a_redirect_into_an_outage
	drive flip "${backing[pool]}" "$(drive locate "${backing[pool]}" 3 1024)"
	take_back
	! wait "$waiter" || fail "the flush has succeeded"
	drive <<<$'flush vol\ncheck vol 1 1024 8'
}

test_an_incomplete_master_is_never_bypassed() {
	set_up_outage 1 row
	vanish pool
	assert_eio drive check vol 2 0 8
	assert_status vol outage expired
	assert_eio drive write vol 3 1024 8
	drive check $master 1
	take_back
	drive <<<$'check vol 2 0 256\nwrite vol 3 1024 8\n'"shadow vol $id 1"
}

test_without_snapshots_nothing_is_waited_for() {
	local policy

	for policy in error continue; do
		set_up_outage 600
		tell set on_failure $policy
		tell delete "$id"
		tell settle
		vanish pool
		assert_eio tell snapshot
		drive fua vol 3
		mend pool
		[[ $policy == continue ]] || reload
		take_back
		assert_status vol snapshots 0
		tear_down
	done
}

# kernels: 6.1

test_a_snapshot_that_failed_does_not_appear_later() {
	set_up_outage 1
	fail_writes pool
	assert_eio tell snapshot
	drive write vol 3 1024 8
	take_back
	assert_eq "$(snapshot_ids)" "$id"
	assert_lost 1024 8
}

test_a_pool_that_returns_as_another_device_is_reloaded() {
	set_up_outage 1
	vanish pool
	drive write vol 3 1024 16
	pool=${backing[pool]}
	dmsetup create again --table "0 $(sectors "$pool") linear $pool 0"
	pool=/dev/mapper/again
	reload 8 outages 1
	assert_status vol outage none
	assert_lost 1024 16
	reactivate 8 outages 1
	assert_lost 1024 16
}

test_waiting_writes_outlast_a_reload() {
	set_up_outage 600
	vanish pool
	start_waiting drive write vol 3 1024 8
	dmsetup create again --table "0 $(sectors "${backing[pool]}") linear ${backing[pool]} 0"
	dmsetup load vol --table "$(volume_table "$master" /dev/mapper/again)"
	dmsetup resume --noflush --nolockfs vol
	wait "$waiter"
	drive <<<$'check vol 3 1024 8\n'"shadow vol $id 1"
}

test_a_volume_that_is_stopped_meanwhile_keeps_its_master() {
	set_up_outage 1
	tell set seal on
	tell settle
	vanish pool
	drive write vol 3 1024 16
	assert_status vol outages 1
	dmsetup remove vol
	mend pool
	activate 8 outages 1
	drive check vol 3 1024 16
	assert_lost 1024 16
	assert_status vol outages 1
}

test_an_older_copy_of_the_pool_is_not_taken_back() {
	local old

	set_up_outage 1
	old=$(make_disk 16M)
	drive copy "${backing[pool]}" "$old"
	reactivate
	vanish pool
	drive write vol 3 1024 8
	whole pool linear "$old" 0
	assert_refused "used elsewhere" reload
	assert_status vol outage bypassed
	take_back
	assert_lost 1024 8
	blkdiscard -f "$old"
}

test_a_scrub_does_not_take_an_outage_for_damage() {
	modprobe dm-delay
	set_up_outage 600 cow 8M 32M
	drive write vol 2
	tell settle
	whole pool delay @ 0 100
	tell scrub
	eventually has_status_above scrubbed_sectors $MIB
	vanish pool
	assert_eio tell settle
	mend pool
	eventually has_status state ok
	tell settle
	assert_status vol scrub idle
	assert_eq "$(listed "$id" flags)" -
}

test_abandon_ends_the_wait() {
	set_up_outage 600
	vanish pool
	start_waiting drive write vol 3 1024 8
	tell abandon
	wait "$waiter"
	take_back
	assert_status vol snapshots 0
}

# kernels: debug

test_overwriting_a_bad_sector_of_the_master_costs_the_snapshots_that_chunk() {
	need_kernel debug
	set_up_outage 1
	whole master dust @ 0 512
	printf 'message master %s\n' 'addbadblock 1025' enable | drive
	drive <<<$'write vol 3 1016 24\ncheck vol 3 1016 24'
	assert_lost 1024 8
}
