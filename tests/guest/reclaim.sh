# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# Memory that can only be had by writing to the volume: swap, and ext4's dirty pages.
# Loop devices need memory themselves, so the disks are virtio.
# guest: --memory 192M --disk size=384M --disk size=1G
# timeout: 900
# kernels: 6.1

. tests/guest/fixture.sh

# make_volume MODE POOL_MIB: with ext4 and a swap file on it, not mounted.
make_volume() {
	master=/dev/vda pool=/dev/mapper/pool
	dmsetup create pool --table "0 $(($2 * MIB)) linear /dev/vdb 0"
	mkfs.ext4 -q -b 4096 -E nodiscard,lazy_itable_init=0 -N 64 $master
	mount_at mnt $master
	fallocate --length 224M mnt/swap
	chmod 600 mnt/swap
	mkswap --quiet mnt/swap
	umount mnt
	activate 8 mode "$1"
	head --bytes 4M /dev/urandom >pattern
}

# In MiB.
swap_used() {
	awk 'NR > 1 { kib += $4 } END { print int(kib / 1024) }' /proc/swaps
}

swap_on() {
	mount_at mnt $VOLUME
	mkdir -p memory
	mount -t tmpfs -o size=1G memory memory
	trap 'rm -f memory/*; swapoff --all' EXIT
	swapon mnt/swap
}

# patterns MIB
patterns() {
	local names=()

	while ((${#names[@]} < $1 / 4)); do
		names+=(pattern)
	done
	cat "${names[@]}"
}

# overfill MIB: more than there is memory for.
overfill() {
	patterns "$1" >memory/file
}

# dirty MIB: that much by write(), and as much through a mapping.
dirty() {
	patterns "$1" >mnt/written
	xfs_io -f -c "truncate $1m" -c "mmap -w 0 $1m" -c "mwrite -S 0x5a 0 $1m" mnt/mapped
}

# meddle KEEP: until there is a file "stop", takes snapshots, keeps so many, and asks about them.
meddle() {
	local id

	id=$(tell snapshot)
	until [[ -e stop ]]; do
		# A full pool may have been quicker.
		echo "try message vol usage $id"
		((id <= $1)) || echo "try message vol delete $((id - $1))"
		echo "message vol snapshot"
		id=$((id + 1))
		sleep 1
	done | drive >/dev/null
}

watch_status() {
	until [[ -e stop ]]; do
		dmsetup status vol >/dev/null
		sleep 2
	done
}

# press KEEP OVERFILL_MIB DIRTY_MIB
press() {
	local meddler watcher dirtier

	rm -f stop
	meddle "$1" &
	meddler=$!
	watch_status &
	watcher=$!
	dirty "$3" &
	dirtier=$!
	overfill "$2"
	wait $dirtier
	touch stop
	wait $meddler
	wait $watcher
	assert_eq "$(dmesg | grep -c 'Out of memory')" 0 "OOM kills"
}

# assert_survived MIB: what went to swap first is still right.
assert_survived() {
	assert_ge "$(swap_used)" 16 "MiB swapped out"
	patterns "$1" | cmp --bytes "$1M" - memory/file
	assert_status vol damaged 0
	assert_status vol state ok
}

briefly() {
	make_volume "$1" 1024
	tell snapshot
	swap_on
	press 2 120 8
	assert_survived 8
}

test_swap_in_cow_mode() {
	briefly cow
}

test_swap_in_row_mode() {
	briefly row
}

test_swap_in_auto_mode() {
	briefly auto
}

# kernels: none

# at_length MODE: first behind a restore, and then on a pool that has to evict.
at_length() {
	local id round

	# Zeroes would take no space.
	drive write /dev/vda 1
	make_volume "$1" 128
	tell set cleaner off
	id=$(tell snapshot)
	drive write vol 2 $((128 * MIB)) $((24 * MIB))
	tell drain
	tell restore "$id"
	swap_on
	assert_ge "$(status restoring_sectors)" $((24 * MIB)) restoring_sectors
	press 2 128 24

	tell set cleaner idle
	for ((round = 0; round < ${THRESHER_SCALE:-1}; round++)); do
		press 100000 128 24
	done
	assert_ge "$(status evicted)" 1 evicted
	assert_survived 128
	patterns 24 | cmp - mnt/written

	rm memory/file
	swapoff mnt/swap
	umount mnt
	e2fsck -fn $VOLUME
}

test_long_pressure_in_cow_mode() {
	at_length cow
}

test_long_pressure_in_row_mode() {
	at_length row
}

test_long_pressure_in_auto_mode() {
	at_length auto
}
