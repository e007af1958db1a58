# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# The stacks that are compared. A kind of stack is three functions:
#   KIND_create ARG...   make /dev/mapper/bench, full of data
#   KIND_snapshot N      take snapshot number N
#   KIND_delete N        delete it, and wait for the work that this causes

# Name, snapshots, kind, arguments.
stack_table() {
	cat <<-EOF
		linear          0  linear
		dm-snapshot-1   1  origin
		dm-snapshot-8   8  origin
		dm-thin         1  thin
		thresher-cow-1  1  thresher  mode cow
		thresher-cow-8  8  thresher  mode cow
	EOF
}

readonly MASTER=/dev/vda POOL=/dev/vdb
readonly SECTORS=$((512 << 11))
# Room for a copy of the whole volume, with its metadata.
readonly SLICE=$((SECTORS * 5 / 4))

# Enough for the stack with the most slices.
pool_bytes() {
	echo $((8 * SLICE * 512))
}

# Every target takes a zeroed start to mean a new store.
wipe() {
	dd if=/dev/zero of="$1" bs=64k count=1 oflag=direct conv=fsync status=none
}

# slice NAME FIRST COUNT: a new store, made of slices of the pool.
slice() {
	dmsetup create "$1" --table "0 $(($3 * SLICE)) linear $POOL $(($2 * SLICE))"
	wipe "/dev/mapper/$1"
}

linear_create() {
	dmsetup create bench --table "0 $SECTORS linear $MASTER 0"
}

origin_create() {
	modprobe dm-snapshot
	dmsetup create bench --table "0 $SECTORS snapshot-origin $MASTER"
}

origin_snapshot() {
	slice "store$1" $(($1 - 1)) 1
	dmsetup suspend bench
	dmsetup create "snapshot$1" --table "0 $SECTORS snapshot $MASTER /dev/mapper/store$1 P 8"
	dmsetup resume bench
}

origin_delete() {
	# One that overflowed has stopped copying, and would look fast.
	[[ $(dmsetup status "snapshot$1") == */* ]]
	dmsetup remove "snapshot$1" "store$1"
}

thin_create() {
	modprobe dm-thin-pool
	slice metadata 0 1
	slice data 1 3
	dmsetup create pool --table \
		"0 $((3 * SLICE)) thin-pool /dev/mapper/metadata /dev/mapper/data 128 0"
	dmsetup message pool 0 create_thin 0
	dmsetup create bench --table "0 $SECTORS thin /dev/mapper/pool 0"
	dd if=$MASTER of=/dev/mapper/bench bs=4M iflag=direct oflag=direct conv=fsync status=none
}

thin_snapshot() {
	dmsetup suspend bench
	dmsetup message pool 0 create_snap "$1" 0
	dmsetup resume bench
}

thin_delete() {
	dmsetup message pool 0 delete "$1"
}

thresher_create() {
	wipe $POOL
	dmsetup create bench --table "0 $SECTORS thresher $MASTER $POOL 8 $# $*"
}

thresher_snapshot() {
	dmsetup message bench 0 snapshot name "s$1" >/dev/null
}

# Fails if the snapshot was evicted, which would also look fast.
thresher_delete() {
	dmsetup message bench 0 delete "s$1"
	dmsetup message bench 0 settle
}
