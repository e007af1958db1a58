# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2119
# "snapshot freeze" under a mounted file system, and messages that wait beside dmstats.
# guest: --cpus 2 --disk size=2M

. tests/guest/failing-fixture.sh

set_up_mounted() {
	master=$(make_disk 16M)
	pool=$(make_disk 128M)
	activate
	mkfs.ext4 -q $VOLUME
	mount_at mnt $VOLUME
}

assert_thawed() {
	assert_fails "Invalid argument" fsfreeze --unfreeze mnt
	assert_eq "$(dmsetup info --columns --noheadings -o suspended vol)" Active
	echo again >mnt/file
	sync mnt/file
}

# kernels: 6.1 6.12

test_a_frozen_snapshot_is_clean_and_has_unsynced_files() {
	set_up_mounted
	echo unsynced >mnt/file
	open_shadow shadow vol "$(tell snapshot freeze)"
	assert_thawed
	[[ $(dumpe2fs -h /dev/mapper/shadow) != *needs_recovery* ]] || fail "the log is dirty"
	e2fsck -fn /dev/mapper/shadow
	mount_at old /dev/mapper/shadow -o ro
	assert_eq "$(<old/file)" unsynced
}

test_freeze_needs_no_file_system() {
	set_up
	drive shadow vol "$(tell snapshot freeze)" 1
}

test_a_refused_snapshot_thaws() {
	set_up_mounted
	tell snapshot name taken
	assert_fails "File exists" tell snapshot name taken freeze
	assert_thawed
}

test_a_killed_caller_leaves_nothing_frozen() {
	local taken

	set_up_mounted
	printf 'message vol snapshot freeze%.0s\n' {1..5000} >freezes
	for _ in 1 2 3; do
		taken=$(status snapshots)
		drive >/dev/null <freezes &
		while has_status snapshots "$taken"; do
			kill -0 $!
		done
		kill -KILL $!
		wait $! || true
		assert_thawed
	done
}

# Leaves $freezer waiting for the file system's writes, and those for space.
stall_a_freeze() {
	set_up 16M 8M
	mkfs.ext4 -q -b 4096 -E lazy_itable_init=0 $VOLUME
	mount_at mnt $VOLUME
	printf 'message vol %s\n' 'set on_full queue' 'set full_timeout 600' snapshot | drive
	head -c 7M /dev/zero >mnt/large
	tell snapshot freeze &
	freezer=$!
	eventually has_status state full
}

# kernels: 6.12 debug

test_a_refused_reload_does_not_wait_for_a_freeze() {
	local freezer other

	other=$(make_disk 8M)
	drive write "$other" 1 0 8
	stall_a_freeze
	assert_refused "is not a pool" reload 8 pool_dev "$other"
	tell delete 1
	wait "$freezer"
	assert_thawed
}

test_a_noflush_suspend_lets_a_freeze_get_its_space() {
	local freezer suspender

	stall_a_freeze
	dmsetup suspend --noflush --nolockfs vol &
	suspender=$!
	eventually grep -q presuspend "/proc/$suspender/wchan"
	tell set on_full evict
	wait "$freezer"
	wait $suspender
	dmsetup resume vol
	assert_status vol evicted 1
	assert_thawed
}

test_freeze_races_with_suspend() {
	local round options=(--nolockfs '--nolockfs --noflush' '') freezer

	set_up_mounted
	# drive stops at each refusal, and only a suspend may cause one.
	until [[ -e stop ]]; do
		echo "$RANDOM" >mnt/file
		printf 'message vol snapshot freeze%.0s\n' {1..10} | drive >>ids 2>>refusals || true
	done &
	freezer=$!
	eventually test -s ids
	for round in {0..11}; do
		# shellcheck disable=SC2086 # several words or none
		dmsetup suspend ${options[round % 3]} vol
		dmsetup resume vol
	done
	touch stop
	wait $freezer
	assert_eq "$(sed '/busy$/d; /Interrupted/d' refusals)" "" "other refusals"
	assert_thawed
	assert_status vol snapshots "$(wc -l <ids)"
	open_shadow shadow vol "$(tail -n 1 ids)"
	e2fsck -fn /dev/mapper/shadow
}

test_a_failed_pool_is_replaced_during_a_freeze() {
	local freezer

	set_up_failing cow 16M 64M
	mkfs.ext4 -q -E lazy_itable_init=0 $VOLUME
	mount_at mnt $VOLUME
	printf 'message vol %s\n' 'set on_failure continue' 'set failure_timeout 600' snapshot |
		drive
	echo unsynced >mnt/file
	vanish pool
	tell snapshot freeze name late &
	freezer=$!
	eventually has_status outage waiting
	mend pool
	wait $freezer
	assert_thawed
	open_shadow shadow vol late
	mount_at old /dev/mapper/shadow -o ro
	assert_eq "$(<old/file)" unsynced
}

# It suspends the volume without telling the target.
create_stats() {
	tell @stats_create - /1 >/dev/null
}

# in_kernel PID FUNCTION
in_kernel() {
	grep -q "$2" "/proc/$1/stack"
}

test_dmstats_during_a_freeze() {
	local freezer stats

	stall_a_freeze
	dmsetup message vol 0 @stats_create - /1 &
	stats=$!
	# It gets past the message, and waits only for the writes that want space.
	eventually in_kernel $stats dm_wait_for_completion
	tell delete 1
	wait $stats
	wait "$freezer"
	assert_eq "$(snapshot_ids)" 2
	assert_thawed
}

# slow_master READ_MS WRITE_MS
slow_master() {
	whole master delay @ 0 "$1" @ 0 "$2"
}

# set_up_slow SIZE [ARG...]: at full speed until slow_master.
set_up_slow() {
	modprobe dm-delay
	backing=([master]=$(make_disk "$1"))
	master=/dev/mapper/master pool=$(make_disk 64M)
	dmsetup create master \
		--table "0 $(sectors "${backing[master]}") linear ${backing[master]} 0"
	activate 8 "${@:2}"
}

# kernels: 6.1

test_dmstats_during_a_thaw() {
	local freezer

	set_up_slow 16M
	mkfs.ext4 -q -E lazy_itable_init=0 $VOLUME
	mount_at mnt $VOLUME
	tell snapshot freeze
	slow_master 0 400
	dmsetup message vol 0 snapshot freeze >id &
	freezer=$!
	eventually has_status snapshots 2
	create_stats
	wait $freezer
	mend master
	assert_eq "$(<id), $(snapshot_ids)" "2, 1 2"
	echo again >mnt/file
	assert_thawed
}

test_dmstats_does_not_wait_for_a_drain() {
	local drainer

	set_up_slow 16M mode row
	printf 'message vol %s\n' 'set cleaner off' snapshot | drive
	drive write vol 2
	slow_master 500 0
	dmsetup message vol 0 drain &
	drainer=$!
	eventually in_kernel $drainer thr_message
	create_stats
	assert_status vol master incomplete
	mend master
	wait $drainer
	assert_status vol master complete
}

# kernels: 6.12 debug

test_dmstats_during_a_restore() {
	local restorer

	set_up_slow 16M
	printf 'message vol %s\n' 'set seal on' snapshot settle | drive
	# While the volume is open, this stays in its page cache.
	exec 3<>$VOLUME
	echo unsynced >&3
	slow_master 500 0
	dmsetup message vol 0 restore 1 >id &
	restorer=$!
	eventually in_kernel $restorer thr_snapshot_verify
	create_stats
	assert_status vol snapshots 1
	mend master
	wait $restorer
	assert_eq "$(<id), $(snapshot_ids)" "2, 1 2"
	cmp --bytes 4096 $VOLUME /dev/zero
	exec 3>&-
	open_shadow undo vol 2
	assert_eq "$(head -n 1 /dev/mapper/undo)" unsynced
}
