# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# The cache of metadata blocks, and what goes on beside a checkpoint.

. tests/guest/fixture.sh

readonly BUFIO=/sys/module/dm_bufio/parameters

# become NAME: reload a device with the table on the input.
become() {
	dmsetup load "$1"
	dmsetup resume --nolockfs "$1"
}

# rounds FIRST LAST: a snapshot, and then the next stamp. With chunks of one sector on
# 2 MiB, every second round closes a window of the index, and every fourth merges two.
rounds() {
	local round

	for ((round = $1; round <= $2; round++)); do
		printf '%s\n' "message vol snapshot" "write vol $((round + 1))"
	done | drive >/dev/null
}

flush_is_stuck() {
	[[ $(dmsetup status pool) == *' delay 0 0 1' ]]
}

test_io_goes_on_while_a_checkpoint_is_stuck_in_its_flush() {
	local disk scrubber

	modprobe dm-delay
	master=$(make_disk 2M) disk=$(make_disk 16M) pool=/dev/mapper/pool
	line="0 $(sectors "$disk") delay $disk 0 0 $disk 0 0 $disk 0"
	dmsetup create pool --table "$line 0"
	drive write "$master" 1
	activate
	tell set seal off
	tell snapshot
	drive write vol 2 0 256
	tell settle
	# Without a CMT, even a write that owes nothing has to ask the index.
	reactivate
	open_shadow shadow vol 1

	trap 'become pool <<<"$line 0"' EXIT
	become pool <<<"$line 600000"
	# A scrub begins with a checkpoint.
	drive message vol scrub &
	scrubber=$!
	eventually flush_is_stuck
	# The write stays clear of the witnesses, which need the journal.
	{
		drive <<-EOF
			check shadow 1
			write vol 3 8 56
			check vol 3 8 56
			message vol list
			message vol usage 1
		EOF
		status state >answer
	} &
	eventually test -s answer
	assert_eq "$(<answer)" ok state
	flush_is_stuck
	grep -q thr_pool_checkpoint /proc/$scrubber/stack

	become pool <<<"$line 0"
	wait $scrubber
	drive check shadow 1
}

# kernels: 6.1 6.12

# scatter: random writes to an overlay, of which nearly each changes another leaf.
scatter() {
	awk 'BEGIN { for (i = 0; i < 600; i++) print "write clone 3", i * 331 % 600 * 64, 1 }' |
		drive
}

set_up_overlay() {
	# So large that the moved nodes call for no checkpoint.
	set_up 20M 8G 1
	tell set seal off
	tell snapshot
	open_writable clone 1
	drive write clone 2
}

# With this limit dm-bufio allocates nothing, as if there were no memory.
test_the_reserved_buffers_are_enough() {
	trap 'echo 0 >$BUFIO/max_cache_size_bytes' EXIT
	echo 1 >$BUFIO/max_cache_size_bytes
	set_up_overlay
	scatter
	tell settle
	drive <<<$'check clone 3 0 1 64 600\ncheck clone 2 1 63 64 600'
}

test_a_checkpoint_has_little_left_to_write() {
	set_up_overlay
	reload 1
	scatter
	# The dirty blocks, the superblocks, and a few nodes for the masks and the open segment.
	assert_le $(($(cost written "$pool" dmsetup suspend vol) / 8)) $((64 + 2 + 16)) blocks
	dmsetup resume vol
}

# Leaves the errors of a merge's prefetches in the cache. They must come late, as from a disk.
fail_prefetches() {
	local size

	modprobe dm-delay
	master=$(make_disk 2M) disk=$(make_disk 64M) pool=/dev/mapper/slow
	size=$(sectors "$disk")
	whole="0 $size linear $disk 0"
	dmsetup create patchy --table "$whole"
	dmsetup create slow --table "0 $size delay /dev/mapper/patchy 0 10 /dev/mapper/patchy 0 0"
	drive write "$master" 1
	activate 1
	tell set seal off
	rounds 1 2
	reactivate 1

	drive blocks "$disk" | awk -v disk="$disk" -v size="$size" '
		function good(end) { if (end > at) print at + 0, end - at, "linear", disk, at + 0 }
		$2 == "run" { good($1 * 8); print $1 * 8, 8, "error"; at = $1 * 8 + 8 }
		END { good(size) }' | become patchy
	rounds 3 4
	assert_fails "Input/output" tell settle
}

test_a_failed_prefetch_does_not_fail_a_later_read() {
	fail_prefetches
	become patchy <<<"$whole"
	drive <<<$'message vol settle\nshadow vol 1 1\nshadow vol 2 2'
}

test_a_failed_prefetch_does_not_fail_the_next_use_of_its_block() {
	fail_prefetches
	printf 'message vol delete %s\n' 1 2 3 4 | drive
	# The merge may fail once more between two deletions.
	tell settle || tell settle
	become patchy <<<"$whole"
	rounds 5 8
	drive <<<$'message vol settle\nshadow vol 5 5'
	assert_status vol state ok
}

# kernels: 6.1

find_scsi_disk() {
	local path=(/sys/bus/pseudo/drivers/scsi_debug/adapter0/host*/target*/*/block/*)

	pool=/dev/${path[0]##*/}
	[[ -b $pool && -e /sys/block/${pool##*/}/integrity/format ]]
}

# The disk holds each write against a checksum from when it was submitted.
test_a_pool_on_a_disk_with_protection_information() {
	local reader

	modprobe sd_mod 2>/dev/null || skip "needs SCSI"
	modprobe scsi_debug dev_size_mb=96 dif=1 dix=1 max_queue=1 delay=1
	eventually find_scsi_disk
	assert_eq "$(<"/sys/block/${pool##*/}/integrity/format")" T10-DIF-TYPE1-CRC protection
	# It keeps requests waiting in the queue.
	dd if="$pool" of=/dev/null bs=512 iflag=direct status=none &
	reader=$!

	master=$(make_disk 16M)
	activate 1
	tell snapshot
	open_writable clone 1
	drive <<-EOF
		write clone 2
		write clone 3 0 2048 4096 8
		check clone 3 0 2048 4096 8
	EOF
	dmsetup remove clone
	reload 1
	assert_status vol state ok
	dmsetup remove vol
	kill $reader
	assert_eq "$(dmesg | sed -n '/guard/Ip')" "" "complaints of the disk"
	check_pool "$pool"
	eventually modprobe --remove scsi_debug
}
