# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# The command: taking, listing, mounting and restoring snapshots.

# shellcheck source=tests/guest/command-fixture.sh
. "$TOP/tests/guest/command-fixture.sh"

# mount_beside MKFS...: snapshots with a clean and with a dirty log, beside the live one.
mount_beside() {
	create_blank vol 300M 128M
	"$@" $VOLUME
	mount_at live $VOLUME
	echo frozen >live/file
	thresher snapshot vol --name frozen
	echo dirty >live/file
	touch live/new
	sync live/file live/new
	thresher snapshot vol --name dirty --no-freeze
	echo live >live/file

	assert_eq "$(thresher mount vol@frozen a 2>&1)" ""
	assert_eq "$(thresher mount vol@dirty b 2>&1)" ""
	thresher mount vol@dirty "b again"
	assert_eq "$(cat a/file b/file "b again/file" live/file | xargs)" "frozen dirty dirty live"
	[[ -e b/new && ! -e a/new ]]
	assert_fails "Read-only" touch b/more
	assert_eq "$(column mounted list vol)" "$T/a $T/b again"
	exits $BUSY "thresher umount vol@dirty" thresher delete vol@dirty
	exits $BUSY "is mounted at" thresher close vol@frozen
	exits $BUSY "it is in use" thresher umount a 3<a/file
	thresher umount a vol@dirty
	assert_devices vol
	assert_eq "$(column flags list vol)" "- -"

	thresher mount vol@dirty b --writable
	echo changed >b/file
	umount b
	exits 0 "was not replayed" thresher mount vol@dirty b
	[[ $(<b/file) != changed ]]
	umount b
	thresher mount vol@dirty b -o rw,noatime
	assert_eq "$(<b/file)" changed
	umount b
	thresher reset vol@dirty
	thresher mount vol@dirty b
	assert_eq "$(<b/file)" dirty
	umount b
	thresher delete vol@dirty
	assert_devices vol
}

# Starts a snapshot of a and b that gets stuck with a suspended, as $taker.
start_stuck_snapshot() {
	drive load slow 4096 linear "$(make_disk 2M)" 0
	dmsetup mknodes
	create_blank a
	thresher create b /dev/mapper/slow "$(make_disk 64M)"
	dmsetup suspend slow
	drive write b 1 0 8 &
	eventually grep -qv ' 0$' "/sys/dev/block/$(stat -Lc %Hr:%Lr /dev/mapper/b)/inflight"
	thresher snapshot a b --no-freeze &
	taker=$!
	eventually is_suspended a
}

# kernels: 6.1 6.12

test_xfs_mounts_beside_its_origin() {
	mount_beside mkfs.xfs -qK
}

# kernels: 6.1

test_ext4_mounts_beside_its_origin() {
	mount_beside mkfs.ext4 -q -E nodiscard,lazy_journal_init=1 -N 512
}

test_what_is_no_file_system_is_opened_instead() {
	create
	thresher snapshot vol --name one
	exits 1 "thresher open vol@one" thresher mount vol@one mnt
	assert_devices vol
	assert_eq "$(thresher open vol@1 --writable)" /dev/mapper/vol@1
	assert_eq "$(thresher open vol@1 --writable)" /dev/mapper/vol@1
	exits $BUSY "but not read-only" thresher open vol@1
	drive write vol@1 2
	exits $BUSY "open for writing" thresher reset vol@1
	drive check "$(thresher open vol@latest)" 1
	thresher close vol@one
	assert_devices vol
	drive check "$(thresher open -w vol@one)" 2
}

test_hold_rank_and_delete() {
	create
	thresher snapshot vol --name one --hold
	assert_eq "$(thresher snapshot vol --rank 3)" vol@2
	thresher snapshot vol --lazy --name three
	exits $BUSY "is taken by snapshot 1" thresher snapshot vol --name one
	assert_eq "$(column id,rank,flags list)" "1 1 held 2 3 - 3 0 checkpoint,lazy"
	thresher rank vol@three @one 7
	assert_eq "$(column rank list)" "7 3 7"

	exits $MISSING "no snapshot 'four'" thresher delete vol@2 vol@four
	exits $REFUSED "not confirmed" typed no "thresher delete vol@2"
	assert_snapshots vol "one - three"
	exits $BUSY "thresher release vol@one" thresher delete vol@one vol@2
	thresher release vol@one
	thresher hold vol@three
	exits 0 "Deleted vol@one" typed YES "thresher delete vol@one vol@1"
	assert_eq "$(column snapshot list)" vol@three
}

test_reports_are_aligned_or_json() {
	create
	create_blank off
	thresher deactivate off
	TZ=UTC set_clock '2030-01-02 03:04:00'
	thresher snapshot vol --name a.b:c+d --json >taken.json
	drive write vol 2 8 16
	thresher snapshot vol --hold
	assert_eq "$(TZ=UTC thresher list | sed 's/04:[0-9][0-9]/04:00/; s/ *$//')" "$(cat <<-EOF
		VOLUME  ID  NAME     RANK  TIME                 SIZE  FLAGS  MOUNTED
		vol      1  a.b:c+d     1  2030-01-02 03:04:00    2M  -      -
		vol      2  -           1  2030-01-02 03:04:00    2M  held   -
	EOF
	)"
	exits $USAGE "no column 'colour'" thresher list -o colour
	{
		cat taken.json
		TZ=Asia/Kolkata thresher list vol --json -o +usage
		thresher status --json
		thresher changes vol@1 vol@2 --json
	} | jq --slurp --exit-status '
		.[0].snapshots == [{ volume: "vol", id: 1, name: "a.b:c+d", rank: 1 }] and
		(.[1].snapshots | map([.id, .name, .size_bytes, .flags, .usage_bytes])) ==
			[[1, "a.b:c+d", 2097152, [], 8192], [2, null, 2097152, ["held"], 0]] and
		(.[1].snapshots[0] | (.date | test("^2030-01-02T08:34:..\\+05:30$")) and
			.time - 1893553440 < 60) and
		(.[2].volumes | map([.name, .state])) == [["off", "inactive"], ["vol", "ok"]] and
		(.[2].volumes[1] | .snapshots == 2 and .captured_bytes == 8192 and
			.low_on_space == false and .used_percent > 0 and
			.settings.low_water == 10) and
		.[3].changes == [{ offset_bytes: 4096, length_bytes: 8192 }]'
}

test_usage_of_neighbours_is_what_deleting_both_frees() {
	local before

	create
	thresher snapshot vol
	thresher snapshot vol
	drive write vol 2 0 $MIB
	assert_eq "$(column usage list vol)" "0 0"
	assert_eq "$(thresher usage vol@1 vol@2)" 1M
	before=$(status live_sectors)
	thresher delete vol@1 vol@2
	thresher settle
	assert_eq $((before - $(status live_sectors))) $MIB
}

test_long_lists_and_changes_come_whole() {
	local i

	create 12M 64M
	thresher snapshot vol --name first
	drive write vol 2 0 8 16 1200
	for ((i = 0; i < 2100; i++)); do
		echo message vol snapshot
	done | drive >/dev/null
	assert_eq "$(thresher list --noheadings | wc -l)" 2101
	assert_eq "$(column extents,changed changes -s vol@first vol@latest)" \
		"1200 $((1200 * 4096))"

	# A new one does not wait for the deletion of thousands.
	mkfifo deleted
	exec 3<>deleted
	head -c 60K /dev/zero >&3
	thresher delete vol@{2..2101} >&3 &
	thresher snapshot vol --name new
	kill -0 $!
	cat <&3 >/dev/null &
	wait %-
	assert_snapshots vol "first new"
}

test_a_16_tib_volume() {
	master=$(make_disk 16T)
	# Seals come later, or their background reads would be counted.
	thresher create vol "$master" "$(make_disk 64M)" --no-seal
	assert_le "$(cost read "$master" thresher snapshot vol)" 80 "sectors read, for the witnesses"
	assert_eq "$(cost read "$master" tell snapshot)" 0
	tell delete 2
	thresher set vol seal=on
	drive write vol 1 $(((1 << 35) - 8)) 8
	thresher snapshot vol
	assert_eq "$(column offset,length changes vol@1 vol@3)" "$(((1 << 44) - 4096)) 4096"
	assert_le "$(thresher send -i vol@1 vol@3 | wc -c)" 4500 "bytes in the stream"
}

test_restore_asks_and_can_be_undone() {
	create
	thresher set vol cleaner=off
	thresher snapshot vol --name one
	drive write vol 2
	exits $REFUSED "add --yes" thresher restore vol@one
	drive check vol 2
	exits 0 "To undo it: thresher restore vol@2" typed y "thresher restore vol@one"
	drive check vol 1
	exits 0 "Draining vol [" typed "" "thresher drain vol"
	drive check "$master" 1
	thresher restore vol@2 --yes --wait
	drive check "$master" 2

	exits $BUSY "is open in a program" thresher restore vol@one --yes 3<$VOLUME
	drive check vol 2
	mkfs.ext4 -q $VOLUME
	mount_at mnt $VOLUME
	exits $BUSY "is mounted at $T/mnt" thresher restore vol@one --yes
}

test_scrub_names_the_damaged() {
	create
	thresher snapshot vol --name hurt
	drive write vol 2
	thresher snapshot vol --name whole
	drive write vol 3
	exits 0 "no damage found" thresher scrub vol
	thresher deactivate vol
	drive flip "$pool" "$(drive locate "$pool" 1 100)"
	thresher activate vol
	exits $DAMAGED "Damaged: vol@hurt" thresher scrub vol
	assert_eq "$(column flags list)" "damaged -"
	exits $DAMAGED "is damaged" thresher restore vol@hurt --yes
	thresher delete vol@hurt
	thresher settle
	thresher scrub vol
}

test_several_volumes_share_one_instant() {
	local i id a b

	create_blank a 32M
	create_blank b 32M
	thresher snapshot a b
	for ((i = 0; i < 8192; i++)); do
		printf 'write %s 1 %d 8\n' b $((i * 8)) a $((i * 8))
	done | drive &
	for id in 2 3 4; do
		thresher snapshot b a --name "s$id"
	done
	kill $!
	for id in 2 3 4; do
		a=$(column changed changes -s a@1 a@$id)
		b=$(column changed changes -s b@1 b@$id)
		((b == a || b == a + 4096)) || fail "snapshot $id has $a bytes of a and $b of b"
	done
	assert_ge "$a" 4096 "written meanwhile"

	thresher snapshot b --name taken
	exits $BUSY "None of the volumes" thresher snapshot a b --name taken
	assert_snapshots a "- s2 s3 s4"
	is_running a
	is_running b
}

test_several_file_systems_are_frozen_and_thawed() {
	local name

	for name in a b; do
		create_blank $name 16M
		mkfs.ext4 -q /dev/mapper/$name
		mount_at $name /dev/mapper/$name
		echo $name >$name/file
	done
	thresher snapshot a b >a/output
	assert_eq "$(xargs <a/output)" "a@1 b@1"
	for name in a b; do
		mount_at past "$(thresher open $name@1)" -o ro
		assert_eq "$(<past/file)" $name
		umount past
	done
}

test_a_killed_snapshot_leaves_nothing_suspended() {
	start_stuck_snapshot
	kill -KILL $taker
	eventually is_running a
	dmsetup resume slow
	drive write a 1
	drive write b 1
	assert_snapshots a ""
}

test_the_next_command_resumes_if_the_guardian_is_killed_too() {
	start_stuck_snapshot
	kill -KILL "$(pgrep --parent $taker)"
	thresher status a
	is_suspended a
	kill -KILL $taker
	wait $taker || true
	is_suspended a
	dmsetup resume slow
	thresher rotate
	is_running a

	# What the user has suspended is left so.
	dmsetup suspend a
	thresher snapshot a b
	thresher snapshot a
	is_suspended a
}
