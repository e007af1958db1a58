# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# The command, when the history is in trouble and the live volume must not pay:
# outages, lost chunks, and streams that meet a full pool.

# shellcheck source=tests/guest/command-fixture.sh
. "$TOP/tests/guest/command-fixture.sh"

readonly POOL_SECTORS=$((16 * MIB))

# On $disk, through a device that can fail. It has the sealed snapshot "old".
create_on_frail_pool() {
	disk=$(make_disk 16M)
	map pool "0 $POOL_SECTORS linear $disk 0"
	thresher create vol "$master" /dev/mapper/pool "$@"
	thresher set vol failure_timeout=1s
	thresher snapshot vol --name old
	tell settle
}

# announce COUNT: as udev's rule does.
announce() {
	local node

	node=$(stat --dereference --format %Hr:%Lr $VOLUME)
	MAJOR=${node%:*} MINOR=${node#*:} THRESHER_OUTAGES=$1 thresher udev --outage
}

assert_recorded() {
	assert_eq "$(sed -n 's/^outages = //p' "$ETC/vol.volume")" "$1" "outages on record"
}

# "copy" has a small pool with the snapshots b1 to b3 of "vol", 2 MiB apart.
set_up_backups() {
	local n

	create 16M
	create_blank copy 16M 16M
	thresher snapshot vol --name b1
	thresher send vol@b1 >streams
	for n in 2 3; do
		drive write vol $n 0 $((2 * MIB))
		tell snapshot name b$n
		thresher send -i b$((n - 1)) vol@b$n >>streams
	done
	thresher receive copy <streams
}

# stream_of NAME STAMP MIBS: from b3, to the file NAME.
stream_of() {
	drive write vol "$2" 0 $(($3 * MIB))
	tell snapshot name "$1"
	thresher send -i b3 "vol@$1" >"$1"
}

assert_backups_are_whole() {
	assert_snapshots copy "b1 b2 b3"
	assert_status copy evicted 0
	drive check copy 3 0 $((2 * MIB))
	drive check copy 1 $((2 * MIB)) $((14 * MIB))
}

# kernels: 6.1

test_a_mounted_volume_outlives_its_pool_which_returns_as_another_device() {
	master=$(make_disk 8M)
	mkfs.ext4 -q "$master"
	create_on_frail_pool --mode auto
	exits 0 $'evict_overlays=on\non_failure=continue\nfailure_timeout=1s' thresher set vol
	mount_at mnt $VOLUME
	thresher drain vol
	drive load pool $POOL_SECTORS error
	assert_fails "" tell snapshot
	echo meanwhile >mnt/file
	sync -f mnt
	exits 0 "goes on without its pool" thresher status vol
	exits 0 '"outage": "bypassed"' thresher status --json
	thresher drain --final
	assert_recorded 1

	map other "0 $POOL_SECTORS linear $disk 0"
	sed -i "s|/dev/mapper/pool|/dev/mapper/other|" "$ETC/vol.volume"
	exits 0 Reloaded thresher activate vol
	assert_eq "$(column state,outage,outages status)" "ok none 1"
	assert_recorded ""
	echo afterwards >>mnt/file
	umount mnt
	e2fsck -fn $VOLUME
	exits $DAMAGED "Damaged: vol@old" thresher scrub vol
	tell delete old
	tell settle
}

test_a_volume_that_goes_down_in_an_outage_has_no_wrong_snapshot() {
	local lock

	master=$(make_disk 2M)
	drive write "$master" 1
	create_on_frail_pool

	# An announcement waits for no command, and is forgotten once the pool works.
	exec {lock}>/run/thresher/vol.table
	flock "$lock"
	announce 1
	exec {lock}>&-
	assert_recorded 1
	thresher rotate
	assert_recorded ""

	drive load pool $POOL_SECTORS error
	drive write vol 2 1000 8
	exits $REFUSED "silently wrong" thresher remove vol --keep-pool
	exits 0 "still away" thresher deactivate vol
	assert_recorded 1
	drive load pool $POOL_SECTORS linear "$disk" 0
	exits 0 "without its pool" thresher activate vol
	assert_recorded ""
	drive check vol 2 1000 8
	drive shadow vol 1 1 0 1000
	assert_fails "Input/output error" drive shadow vol 1 1 1000 8
}

test_lost_chunks_are_named_until_they_are_overwritten() {
	local range="4096 bytes at byte $((1000 * 512))"

	create 2M 16M --mode row
	thresher set vol cleaner=off
	tell snapshot
	drive fua vol 2 1000 16
	thresher deactivate vol --no-drain
	drive flip "$pool" "$(drive locate "$pool" 2 1000)"
	thresher activate vol

	exits 0 "$range" thresher drain vol
	exits 0 "$range" thresher status
	exits 0 '"offset_bytes": 512000' thresher status --json
	exits 0 "$range" thresher deactivate vol
	thresher activate vol
	assert_eq "$(column lost status)" 4096
	exits $REFUSED "chunks that it has lost" thresher remove vol
	drive write vol 3 1000 8
	assert_eq "$(thresher drain vol 2>&1)" "Drained vol to $master."
}

test_a_stalled_send_fails_and_the_base_goes_last() {
	local sender status=0

	create 16M 16M
	tell snapshot name stalled rank 8
	mkfifo pipe
	thresher send vol@stalled >pipe 2>errors &
	sender=$!
	exec 3<pipe
	head -c 1K <&3 >stream
	drive write vol 2 0 $((6 * MIB))
	tell snapshot name base
	thresher mark-sent vol@base
	drive write vol 3 0 $((6 * MIB))
	assert_snapshots vol base

	cat <&3 >>stream
	wait $sender || status=$?
	assert_eq $status $FULL
	grep "vol@stalled was evicted" errors
	exits $DAMAGED "cut short" thresher verify stream
	drive write vol 4
	assert_snapshots vol ""
}

test_the_hold_of_a_base_is_not_the_users() {
	create
	printf 'message vol snapshot name %s\n' a b c | drive
	thresher hold vol@a
	thresher mark-sent vol@a vol@b
	assert_eq "$(column flags list)" "held,sent base,sent -"
	thresher hold vol@b
	thresher mark-sent vol@c
	assert_eq "$(column flags list)" "held,sent held,sent base,sent"
	thresher delete vol@c
	exits $BUSY "thresher release" thresher delete vol@b
	thresher release vol@b
	assert_eq "$(listed 1 flags) $(listed 2 flags)" "held held,yields"
}

test_a_stream_evicts_only_if_it_is_accepted() {
	set_up_backups
	stream_of good 4 8
	tell snapshot name same
	stream_of large 5 13

	exits $FULL "the pool of copy is full" thresher receive copy <large
	exits $FULL "the pool of copy is full" thresher receive copy --snapshot-only <good
	head -c -1 good | exits $DAMAGED "cut short" thresher receive copy
	assert_backups_are_whole

	# Too small for all of it, so it is spooled from where the free space ends.
	mount_at spool spool -t tmpfs -o size=6m
	thresher send -i vol@good vol@same >>good
	TMPDIR=spool thresher receive copy < <(cat good)
	assert_snapshots copy "b2 b3 good same"
	drive check copy 4 0 $((8 * MIB))
}

test_a_stream_that_cannot_be_spooled_is_undone_without_eviction() {
	set_up_backups
	stream_of good 4 8
	mount_at spool spool -t tmpfs -o size=64k
	thresher set copy mode=row
	TMPDIR=spool exits $FULL "Set TMPDIR" thresher receive copy < <(cat good)
	assert_backups_are_whole
}
