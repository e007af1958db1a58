# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2119
# "snapshot freeze", under a mounted file system.
# guest: --cpus 2 --disk size=2M

. tests/guest/fixture.sh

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
