# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# The command: send and receive. tests/command/stream.c tests the format itself.

# shellcheck source=tests/guest/command-fixture.sh
. "$TOP/tests/guest/command-fixture.sh"

readonly COPY=/dev/mapper/copy

# Snapshots a, b and c of "vol", the streams to each, and "copy", which has a.
set_up_streams() {
	create
	create_blank copy
	thresher snapshot vol --name a
	drive write vol 2 0 64 512 8
	thresher snapshot vol --name b --rank 4
	drive write vol 3 32 64 1024 4
	drive write vol 0 2048 128
	thresher snapshot vol --name c
	thresher send vol@a >a
	thresher send -i vol@a vol@b >b
	thresher send -zi b vol@c >c
	thresher receive copy <a
}

# assert_same SNAPSHOT SNAPSHOT_OR_DEVICE
assert_same() {
	local other=$2

	[[ $other == /* ]] || other=$(thresher open "$other")
	assert_eq "$(checksum "$other")" "$(checksum "$(thresher open "$1")")" "$2 against $1"
	thresher close "$1"
	[[ $2 == /* ]] || thresher close "$2"
}

assert_copy_is_untouched() {
	assert_snapshots copy a
	assert_devices copy vol
	drive check copy 1
	drive shadow copy 1 1
}

# Starts to receive b through a pipe, as $receiver, and stops half-way.
start_receiving() {
	mkfifo pipe
	thresher receive copy <pipe &
	receiver=$!
	exec 3>pipe
	head -c 200K b >&3
	eventually eval 'drive check copy 2 0 64 2>/dev/null'
}

# kernels: 6.1

test_full_then_incremental() {
	set_up_streams
	drive check copy 1
	cat b c | thresher receive copy
	assert_eq "$(column name,rank,flags list copy)" \
		"a 1 received b 4 received c 1 base,received"
	assert_same vol@b copy@b
	assert_same vol@c $COPY
	assert_devices copy vol

	assert_le "$(stat -c %s b)" $((256 * 1024 + 1024)) "the stream of 256 KiB"
	assert_eq "$(column kind,base,data verify a b c)" \
		"full - 2097152 incremental a 262144 incremental b $((320 * 512))"
	# Or the reads of sealing would be counted too.
	thresher settle vol
	assert_le "$(cost read "$master $pool" thresher send -i a vol@b)" $((512 + 64)) \
		"sectors read"
	exits 0 "Sending [" typed "" "thresher send vol@c -o file"
}

test_bad_streams_leave_the_target_as_it_was() {
	set_up_streams
	exits $MISSING "out of order: copy does not have its base, b" thresher receive copy <c
	exits $BUSY "has this snapshot already" thresher receive copy <a
	head -c 200K b | exits $DAMAGED "cut short" thresher receive copy
	head -c -1 b | exits $DAMAGED "Nothing of this stream was kept" thresher receive copy
	cp b flipped
	printf x | dd of=flipped bs=1 seek=200000 conv=notrunc status=none
	exits $DAMAGED "bad checksum" thresher receive copy <flipped
	exits $DAMAGED "not a thresher stream" thresher receive copy <"$master"
	exits $DAMAGED "is empty" thresher receive copy </dev/null
	exits $BUSY "copy@a already" thresher receive copy --name a <b
	exits $USAGE "must be older" thresher send -i c vol@b
	exits $USAGE "of one volume" thresher send -i copy@a vol@b
	exits $REFUSED "b exists" thresher send vol@b -o b
	assert_copy_is_untouched

	thresher receive copy <b
	assert_same vol@b copy@b
}

test_a_mounted_or_small_or_used_target_is_refused() {
	create
	thresher snapshot vol --name a
	thresher send vol@a >a
	create_blank small 1M
	exits $FULL "thresher extend small" thresher receive small <a

	create_blank copy 16M
	head -c 1500K a | exits $DAMAGED "cut short" thresher receive copy
	thresher receive copy <a
	thresher delete copy@a
	mkfs.ext4 -q $COPY
	mount_at mnt $COPY
	echo precious >mnt/file
	exits $BUSY "is mounted at $T/mnt" thresher receive copy --force <a
	umount mnt
	exits $BUSY "is open in a program" thresher receive copy --force <a 3<$COPY
	exits $REFUSED "copy is not blank" thresher receive copy <a
	exits 0 "is now copy@before-receive-1" thresher receive copy --force <a
	drive check copy 1 0 4096
	thresher mount copy@before-receive-1 mnt
	assert_eq "$(<mnt/file)" precious
}

test_a_changed_target_needs_force_and_loses_nothing() {
	set_up_streams
	drive write copy 9 4000 8
	exits $REFUSED "copy has changed since the stream's base, a" thresher receive copy <b
	assert_snapshots copy a
	head -c 100K b | exits $DAMAGED "cut short" thresher receive copy --force
	drive check copy 9 4000 8
	drive check copy 1 0 4000
	thresher receive copy --force <b
	assert_eq "$(column name,flags list copy)" \
		"a received before-receive-1 held b base,received"
	assert_same vol@b copy@b
	drive check "$(thresher open copy@before-receive-1)" 9 4000 8
}

test_an_interrupted_receive_is_undone() {
	set_up_streams
	start_receiving
	kill -TERM $receiver
	wait $receiver || assert_eq $? 143
	assert_copy_is_untouched
}

test_a_killed_receive_leaves_a_way_back() {
	set_up_streams
	start_receiving
	kill -KILL $receiver
	wait $receiver || true
	eventually eval '(assert_devices copy vol) 2>/dev/null'
	drive shadow copy 1 1
	exits $REFUSED "has changed" thresher receive copy <b
	thresher restore copy@before-receive-1 --yes
	thresher receive copy <b
	assert_same vol@b copy@b
}

test_a_full_pool_evicts_nothing_that_the_target_needs() {
	create 16M
	create_blank copy 16M 16M
	thresher snapshot vol --name a
	drive write vol 2
	thresher snapshot vol --name b
	thresher send vol@a | thresher receive copy
	thresher set copy full_timeout=1
	thresher send -i a vol@b >b
	exits $FULL "the pool of copy is full" thresher receive copy <b
	assert_copy_is_untouched
}

test_a_snapshot_goes_off_line_and_comes_back() {
	create
	thresher snapshot vol --name old
	thresher send vol@old --level 9 --output old.stream
	thresher delete vol@old
	drive write vol 2 0 256
	thresher receive vol --snapshot-only --input old.stream
	assert_snapshots vol old
	drive check "$(thresher open vol@old)" 1
	drive check vol 2 0 256
	drive check vol 1 256 3840
	thresher settle
	assert_eq "$(status live_sectors)" 256
}

test_a_snapshot_that_has_no_room_on_its_way_back_is_not_reported() {
	create 16M 32M
	thresher snapshot vol --name old
	thresher send vol@old --output old.stream
	thresher delete vol@old
	drive write vol 2
	thresher settle
	exits $FULL "the pool of vol is full" thresher receive vol --snapshot-only --input old.stream
	assert_snapshots vol ""
	drive check vol 2
}

test_streams_pass_through_a_larger_volume_and_back() {
	create 2M 64M --chunk-size 512b
	create_blank copy 8M 64M 4096
	thresher snapshot vol --name a
	drive write vol 2 3 1 77 40
	resize_disk "$master" 3M
	thresher extend vol
	drive write vol 3 5001 7
	thresher snapshot vol --name b
	{ thresher send vol@a && thresher send -i a vol@b; } | thresher receive copy

	create_blank back 3M
	thresher send copy@a | thresher receive back
	thresher send -i a copy@b | thresher receive back
	assert_same vol@b back@b

	# The third has the first's snapshots by their identity, and so follows it directly.
	drive write vol 4 9 2
	thresher snapshot vol --name c
	thresher send -i b vol@c >c
	thresher receive back <c
	assert_same vol@c back@c
	rm "$THRESHER_ROOT/var/lib/thresher/copy.notes"
	exits $MISSING "out of order" thresher receive copy <c
	thresher receive copy --base b <c
	cmp --bytes 3M $VOLUME $COPY
}

test_an_incremental_after_a_crash_misses_nothing() {
	create 2M 64M --mode auto
	create_blank copy
	thresher set vol cleaner=off
	thresher snapshot vol --name a
	thresher send vol@a | thresher receive copy
	drive write vol 2 0 8 64 30
	drive flush vol
	drive write vol 3 16 8 64 30
	crash
	thresher activate vol
	thresher snapshot vol --name b
	thresher send -i a vol@b | thresher receive copy
	drive check copy 2 0 8 64 30
	assert_same copy@b $VOLUME
}

test_send_lets_go_when_its_reader_does() {
	create
	thresher snapshot vol
	exits 1 "Broken pipe" eval 'thresher send vol@1 | head -c 1 >/dev/null'
	exits $USAGE "cannot go to a terminal" typed "" "thresher send vol@1"
	assert_devices vol
	assert_eq "$(column flags list)" -
}
