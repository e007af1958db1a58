# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# The command: making volumes, finding their disks again, changing and removing them.

# shellcheck source=tests/guest/command-fixture.sh
. "$TOP/tests/guest/command-fixture.sh"

# kernels: 6.1 6.12

test_life_cycle_leaves_a_plain_disk() {
	master=$(make_disk 2M)
	pool=$(make_disk 64M)
	drive write "$master" 1
	assert_eq "$(cost written "$master" thresher create vol "$master" "$pool" --mode row)" 0
	drive check $VOLUME 1
	thresher set vol cleaner=off
	assert_eq "$(thresher snapshot vol --name one)" vol@one
	drive write vol 2
	assert_eq "$(column pending status)" 2097152
	assert_eq "$(thresher open vol@one)" /dev/mapper/vol@one

	thresher deactivate vol
	assert_devices
	drive check "$master" 2
	assert_eq "$(column state status)" inactive
	exits $MISSING "thresher activate vol" thresher list vol

	thresher activate --all
	assert_status vol mode row
	drive shadow vol 1 1
	thresher snapshot vol
	drive write vol 3
	exits $REFUSED "destroy its 2 snapshots" thresher remove vol
	exits $REFUSED "not confirmed" typed n "thresher remove vol"
	exits 0 "plain disk" typed y "thresher remove vol"
	assert_devices
	drive check "$master" 3
	assert_eq "$(ls "$ETC")" ""
	thresher create again "$master" "$pool"
	assert_snapshots again ""
}

# kernels: 6.1

refusals() {
	exits $REFUSED "holds data (swap)" thresher create vol "$master" "$pool"
	exits $REFUSED "unknown kind" thresher create vol "$master" "$other"
	exits $FULL "at least 8M" thresher create vol "$master" "$pool" "$small" --force
	exits $USAGE "is the master" thresher create vol "$master" "$pool" "$master" --force
	exits $USAGE "in the pool already" thresher create vol "$master" "$pool" "$pool" -f
	exits $USAGE "not a block device" thresher create vol "$master" /dev/null
	exits $MISSING "/dev/absent" thresher create vol /dev/absent "$pool" --force
	exits $MISSING "holds no pool" thresher create vol "$master" "$pool" --attach
	exits $REFUSED "not confirmed" typed "" "thresher create vol $master $pool --force"
}

test_create_refuses_before_it_writes() {
	master=$(make_disk 16M)
	pool=$(make_disk 64M)
	other=$(make_disk 64M)
	small=$(make_disk 4M)
	mkfs.ext4 -q "$master"
	mkswap -q "$pool"
	echo "somebody's data" >"$other"
	assert_eq "$(cost written "$master $pool $other" refusals)" 0
	mount_at mnt "$master"
	exits $BUSY "is mounted at $T/mnt" thresher create vol "$master" "$pool" --force
	assert_eq "$(blkid -p -o value -s TYPE "$pool")" swap
	umount mnt

	thresher create vol "$master" "$pool" "$other" --force --chunk-size 64k
	assert_eq "$(column chunk,devices status)" "65536 $pool,$other"
	exits $BUSY "a volume vol already" thresher create vol "$small" "$(make_disk 8M)"
	exits $BUSY "in use by /dev/mapper/vol" thresher create new "$small" "$pool" --force
	thresher deactivate vol
	exits $BUSY "inactive volume vol" thresher create new "$small" "$pool" --force
	exits $BUSY "inactive volume vol" thresher create new "$master" "$(make_disk 8M)"
	exits $USAGE "operands swapped" thresher create new "$pool" "$master" --force
}

test_mixed_sectors_work_or_are_refused_untouched() {
	master=$(make_disk 2M)
	pool=$(make_disk 64M 4096)
	drive write "$master" 1
	assert_eq "$(cost written "$master $pool" exits $USAGE "needs --chunk-size 4K" \
		thresher create vol "$master" "$pool" -c 1s)" 0
	thresher create vol "$master" "$pool"
	thresher snapshot vol
	drive write vol 2 3 1
	drive check "$(thresher open vol@1)" 1
}

test_disks_are_found_after_they_change_names() {
	local images stranger

	master=$(make_disk 16M)
	pool=$(make_disk 64M)
	images=("$(backing_file "$master")" "$(backing_file "$pool")")
	thresher create vol "$master" "$pool"
	mkfs.ext4 -q $VOLUME
	thresher snapshot vol --name one
	thresher deactivate vol

	# Blank disks take both names.
	losetup --detach "$master" "$pool"
	stranger=("$(make_disk 16M)" "$(make_disk 64M)")
	assert_eq "${stranger[*]}" "$master $pool"
	exits $MISSING "cannot find the master" thresher activate vol
	master=$(losetup --find --show "${images[0]}")
	exits $MISSING "cannot find a pool device" thresher activate vol

	thresher activate vol --wait 1m &
	pool=$(losetup --find --show "${images[1]}")
	wait $!
	assert_eq "$(column master,devices status)" "$master $pool"
	assert_snapshots vol one
	drive check "${stranger[1]}" 0
	grep -qx "master = $master" "$ETC/vol.volume"
}

test_after_a_crash_only_the_user_picks_another_master() {
	local image copy

	master=$(make_disk 16M)
	pool=$(make_disk 64M)
	mkswap -q "$master"
	thresher create vol "$master" "$pool"
	thresher snapshot vol --name one
	crash
	image=$(backing_file "$master")
	copy=$(make_disk 32M)
	dd if="$master" of="$copy" bs=64K count=1 conv=fsync status=none
	losetup --detach "$master"
	exits $MISSING "might be a copy" thresher activate vol
	exits $REFUSED "cannot be verified" thresher activate vol --master "$copy"
	exits $REFUSED "does not hold the master's UUID" \
		thresher activate vol --master "$(make_disk 16M)"
	assert_devices

	master=$(losetup --find --show "$image")
	resize_disk "$master" 20M
	thresher activate vol --master "$master" --yes
	assert_snapshots vol one
	exits 0 "grew from 16M to 20M" thresher extend vol
}

test_create_warns_of_partitions_in_fstab() {
	local image source output

	master=$(make_disk 16M)
	image=$(backing_file "$master")
	losetup --detach "$master"
	master=$(losetup --find --show --partscan "$image")
	addpart "$master" 1 $MIB $((8 * MIB))
	mkswap -q -L part "${master}p1"
	printf '%s none swap\n' LABEL=part "${master}p1" LABEL=other >fstab
	output=$(LIBMOUNT_FSTAB=$T/fstab thresher create vol "$master" "$(make_disk 64M)" 2>&1)
	for source in LABEL=part "${master}p1"; do
		[[ $output == *"from $source, a partition of the master"* ]] || fail "$output"
	done
	[[ $output != *other* ]] || fail "$output"
}

test_an_interrupted_create_still_records_the_volume() {
	local system status=0

	system=$(make_disk 16M)
	mkfs.ext4 -q "$system"
	mount_at "$THRESHER_ROOT" "$system"
	fsfreeze --freeze "$THRESHER_ROOT"
	master=$(make_disk 2M)
	pool=$(make_disk 64M)
	thresher create vol "$master" "$pool" &
	eventually test -b $VOLUME
	kill -TERM $!
	fsfreeze --unfreeze "$THRESHER_ROOT"
	wait $! || status=$?
	assert_eq $status 143
	rm "$ETC/vol.volume"
	exits 0 "vol has no record" thresher status
}

test_a_mapped_master_is_recorded_by_its_name() {
	drive load lv 4096 linear "$(make_disk 2M)" 0
	dmsetup mknodes
	thresher create vol /dev/dm-0 "$(make_disk 64M)"
	grep -qx 'master = /dev/mapper/lv' "$ETC/vol.volume"
	exits $BUSY "another kind of device" thresher deactivate lv
}

test_a_shrunk_pool_and_a_changed_master_are_refused() {
	create
	thresher snapshot vol
	thresher deactivate vol
	resize_disk "$pool" 32M
	exits 1 "shrunk from 131072 to 65536 sectors" thresher activate vol
	resize_disk "$pool" 64M

	drive write "$master" 2
	exits $REFUSED "--accept-changed-master" thresher activate vol
	exits $REFUSED "Drop all snapshots" thresher activate vol --accept-changed-master
	assert_devices
	thresher activate vol --accept-changed-master --yes
	assert_status vol snapshots 0
	drive check vol 2
}

test_a_pool_is_attached_on_another_machine() {
	create 2M 64M --chunk-size 16k
	thresher snapshot vol --name one
	drive write vol 2
	thresher remove vol --keep-pool
	exits $REFUSED "--attach" thresher create new "$master" "$pool"
	exits $REFUSED "wrong master" thresher create new "$(make_disk 2M)" "$pool" --attach
	thresher create new "$master" "$pool" --attach
	drive check "$(thresher open new@one)" 1
}

crash_with_pending_writes() {
	create 2M 64M --mode row
	thresher set vol cleaner off
	thresher snapshot vol
	drive write vol 2
	drive flush vol
	crash
}

test_attaching_a_pool_that_was_not_shut_down_needs_confirmation() {
	crash_with_pending_writes
	resize_disk "$pool" 32M
	exits 0 "attaching that pool again" thresher remove vol --force --yes
	cp --sparse=always pool.crashed "$(backing_file "$pool")"
	resize_disk "$pool" 64M
	assert_eq "$(cost written "$master $pool" exits $REFUSED "was not shut down" \
		thresher create vol "$master" "$pool" --attach)" 0
	thresher create vol "$master" "$pool" --attach --yes
	drive check vol 2
}

test_remove_drains_what_a_crash_left() {
	crash_with_pending_writes
	drive check "$master" 1
	thresher remove vol --yes
	drive check "$master" 2
}

test_removal_waits_for_a_passing_opener() {
	create
	thresher snapshot vol
	thresher open vol@1
	sleep 2 3</dev/mapper/vol@1 &
	sleep 4 3<$VOLUME &
	eventually test -b "/proc/$!/fd/3"
	thresher deactivate vol
	assert_devices
}

test_a_mounted_volume_stays_and_is_drained_for_shutdown() {
	create_blank vol 16M
	mkfs.ext4 -q $VOLUME
	thresher set vol mode=row cleaner=off
	thresher snapshot vol
	mount_at mnt $VOLUME
	fsfreeze --freeze mnt
	exits $BUSY "is mounted at $T/mnt" thresher deactivate vol
	exits $BUSY "is mounted at $T/mnt" thresher remove vol --yes --force
	fsfreeze --unfreeze mnt
	thresher snapshot vol
	echo data >mnt/file
	fsfreeze --freeze mnt
	assert_status vol master incomplete
	thresher deactivate --all --if-unused
	assert_status vol master complete
}

test_a_full_pool_grows_under_waiting_writes() {
	local more

	create 16M 16M
	thresher set vol on_full=queue full_timeout=5m
	thresher snapshot vol
	drive write vol 2 &
	eventually has_status state full
	more=$(make_disk 64M)
	exits 0 "The pool of vol grew" thresher extend vol "$more"
	wait $!
	thresher deactivate vol
	thresher activate vol
	assert_eq "$(column devices status)" "$pool,$more"
	drive check vol 2
	drive shadow vol 1 1
}

test_a_volume_cannot_be_its_own_pool() {
	local device

	create 16M
	thresher snapshot vol
	for device in $VOLUME "$(thresher open --writable vol@1)"; do
		exits $USAGE "stored in vol itself" thresher extend vol "$device" --force
	done
	drive load part $((8 * MIB)) linear $VOLUME 0
	dmsetup mknodes
	exits $USAGE "stored in vol itself" thresher extend vol --cold /dev/mapper/part --force
	drive check vol 1
}

test_a_device_that_fails_during_extend_leaves_the_volume_running() {
	local status=0

	drive load master 4096 linear "$(make_disk 2M)" 0
	drive load new $((8 * MIB)) linear "$(make_disk 8M)" 0
	dmsetup mknodes
	thresher create vol /dev/mapper/master "$(make_disk 64M)"
	drive write vol 1
	thresher snapshot vol

	# The volume's suspend waits for the master, with the new table accepted.
	dmsetup suspend master
	thresher extend vol /dev/mapper/new 2>errors &
	eventually grep -q dm_suspend /proc/$!/stack
	drive load new $((8 * MIB)) error
	dmsetup resume master
	wait $! || status=$?
	assert_eq $status 1
	grep "cannot extend vol: cannot" errors
	is_running vol
	drive write vol 2
	drive shadow vol 1 1
	assert_fails "" grep new "$ETC/vol.volume"
}

test_the_volume_grows_and_old_snapshots_keep_their_size() {
	create
	thresher snapshot vol --name small
	exits 0 "No device of vol has grown" thresher extend vol
	resize_disk "$master" 4M
	exits 0 "grew from 2M to 4M" thresher extend vol
	drive write vol 2
	thresher snapshot vol --name large
	assert_eq "$(column size list vol)" "2097152 4194304"
	assert_eq "$(sectors "$(thresher open vol@small)")" 4096
	drive check vol@small 1
}

test_settings_take_units_and_last() {
	create
	thresher set vol mode=auto row-limit=1.5m cache_size=8 low_water=25% cold_after=2d \
		cold_ranks=5-6 ON_FULL error
	exits $USAGE "no setting 'colour'" thresher set vol low_water=50 colour=red
	exits $USAGE "must be a size" thresher set vol low_water=50 row_limit=lots
	exits $USAGE "must be one word" thresher set vol "on_full=evict now"
	exits $USAGE "one of: idle on off" thresher set vol cleaner=never
	thresher deactivate vol
	thresher activate vol
	assert_eq "$(thresher set vol | grep -E '^(mode|on_full|low|row|cache|cold)' | xargs)" \
		"mode=auto on_full=error low_water=25% row_limit=1.5M cache_size=8M cold_ranks=5,6 cold_after=2d"
	assert_status vol row_limit 3072
}

test_the_first_device_is_evacuated() {
	local more

	create
	thresher snapshot vol
	drive write vol 2
	exits $FULL "last fast device" thresher evacuate vol "$pool"
	exits $MISSING "not in the pool" thresher evacuate vol "$master"
	more=$(make_disk 64M)
	thresher extend vol "$more"
	exits 0 "Evacuating vol" typed "" "thresher evacuate vol $pool"
	drive check "$pool" 0 0 $MIB
	losetup --detach "$pool"
	thresher deactivate vol
	thresher activate vol
	assert_eq "$(column devices status)" "$more"
	drive shadow vol 1 1
}

test_a_volume_comes_up_without_its_cold_device() {
	local cold image

	cold=$(make_disk 64M)
	image=$(backing_file "$cold")
	create 2M 64M --cold "$cold"
	thresher set vol cold_ranks=5
	thresher snapshot vol --rank 5
	drive write vol 2
	thresher snapshot vol
	drive write vol 3
	thresher settle vol
	assert_ge "$(status cold_used_sectors)" $MIB "on the cold device"
	thresher deactivate vol

	losetup --detach "$cold"
	exits 0 "without its cold device" thresher activate vol
	drive shadow vol 2 2
	exits $DAMAGED "cannot read vol@1" thresher send vol@1 --output stream
	assert_eq "$(echo stream*)" 'stream*'
	thresher set vol mode=auto

	cold=$(losetup --find --show "$image")
	thresher activate vol
	assert_devices vol
	drive shadow vol 1 1
}

test_a_failed_pool_is_reloaded_or_abandoned() {
	local disk

	master=$(make_disk 2M)
	disk=$(make_disk 64M)
	drive write "$master" 1
	drive load pool 131072 linear "$disk" 0
	dmsetup mknodes
	thresher create vol "$master" /dev/mapper/pool
	thresher set vol on_failure=error
	thresher snapshot vol
	exits 1 "has not failed" thresher abandon vol --yes

	drive load pool 131072 error
	assert_fails "" drive write vol 2
	assert_eq "$(column state status)" pool_failed
	exits 1 "activate --reload" thresher snapshot vol
	drive load pool 131072 linear "$disk" 0
	thresher activate --reload vol
	drive write vol 2 0 8
	drive shadow vol 1 1

	drive load pool 131072 error
	assert_fails "" drive write vol 3
	exits $REFUSED "Give up all snapshots" thresher abandon vol
	thresher abandon vol --yes
	drive write vol 3
	thresher deactivate vol
	exits $MISSING "last known as /dev/mapper/pool" thresher activate vol

	# The pool has not heard that its snapshot was given up.
	drive load pool 131072 linear "$disk" 0
	thresher activate vol
	assert_snapshots vol ""
	thresher deactivate vol
	drive load pool 131072 error
	exits $MISSING "--force" thresher remove vol --yes
	thresher remove vol --force --yes
	assert_eq "$(thresher status)" ""
	drive check "$master" 3
}

test_a_volume_from_dmsetup_needs_no_record() {
	set_up 2M
	thresher snapshot /dev/mapper/vol
	thresher set vol mode=auto
	thresher extend vol "$(make_disk 16M)"
	exits 0 "stays down" thresher status vol
	thresher remove vol --yes
	[[ ! -e $ETC ]]
}

test_only_root_may() {
	create
	exits 1 "Run it as root" \
		setpriv --reuid 65534 /proc/self/fd/3 list 3<"$TOP/build/bin/thresher"
}
