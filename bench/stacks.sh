# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# The stacks that are compared. A kind of stack is these functions:
#   KIND_create      make $VOLUME of $sectors, with the master's data
#   KIND_snapshot N  take snapshot number N, which count from 1
#   KIND_delete N
#   KIND_open N      as $SHADOW
#   KIND_used        print the sectors that the snapshots take

readonly MASTER=/dev/vda POOL=/dev/vdb VOLUME=/dev/mapper/bench SHADOW=/dev/mapper/old
# shellcheck disable=SC2034 # for the experiments
readonly MIB=2048 PEERS=(dm-snapshot dm-thin) MODES=(cow row auto)
# dm-snapshot's stores take turns in this many parts of the pool.
readonly SLICES=8

# create STACK [SECTORS [CHUNK_SECTORS]]: in place of the last one.
create() {
	tests/harness/remove-devices
	stack=$1 sectors=${2:-$(blockdev --getsz $MASTER)} chunk=${3:-8}
	case $stack in
	linear) kind=linear ;;
	dm-snapshot) kind=origin ;;
	dm-thin) kind=thin ;;
	*) kind=thresher ;;
	esac
	"${kind}_create"
}

snapshot() {
	[[ $kind == linear ]] || "${kind}_snapshot" "$@"
}

delete() {
	[[ $kind == linear ]] || "${kind}_delete" "$1"
}

open_shadow() {
	"${kind}_open" "$1"
}

used() {
	"${kind}_used"
}

# Waits for deferred work.
settle() {
	[[ $kind != thresher ]] || tell settle
}

# A stack that has lost a snapshot would look fast.
assert_snapshots_kept() {
	if [[ $kind == thresher ]]; then
		(($(status evicted) == 0))
	elif [[ $kind == origin ]]; then
		[[ $(dmsetup status --target snapshot) != *Invalid* ]]
	fi
}

# Every target takes a zeroed start to mean a new store.
wipe() {
	dd if=/dev/zero of="$1" bs=64k count=1 oflag=direct conv=fsync status=none
}

# slice NAME FIRST COUNT: a new store, made of slices of the pool.
slice() {
	local size=$(($(blockdev --getsz $POOL) / SLICES))

	dmsetup create "$1" --table "0 $(($3 * size)) linear $POOL $(($2 * size))"
	wipe "/dev/mapper/$1"
}

# The peers' snapshots need a suspend. Like ours, they freeze no file system.
suspended() {
	dmsetup suspend --nolockfs bench
	"$@"
	dmsetup resume bench
}

linear_create() {
	dmsetup create bench --table "0 $sectors linear $MASTER 0"
}

origin_create() {
	modprobe dm-snapshot
	dmsetup create bench --table "0 $sectors snapshot-origin $MASTER"
}

origin_snapshot() {
	slice "store$1" $(($1 % SLICES)) 1
	suspended dmsetup create "snapshot$1" \
		--table "0 $sectors snapshot $MASTER /dev/mapper/store$1 P $chunk"
}

origin_delete() {
	assert_snapshots_kept
	dmsetup remove "snapshot$1" "store$1"
}

origin_open() {
	dmsetup rename "snapshot$1" "${SHADOW##*/}"
}

origin_used() {
	dmsetup status --target snapshot | awk '{ sum += $5 } END { print sum }'
}

# A sparse master would take too long to copy; the experiment then fills what it uses.
thin_create() {
	modprobe dm-thin-pool
	slice metadata 0 1
	slice data 1 $((SLICES - 1))
	dmsetup create pool --table "0 $(blockdev --getsz /dev/mapper/data) thin-pool \
		/dev/mapper/metadata /dev/mapper/data 128 0"
	dmsetup message pool 0 create_thin 0
	dmsetup create bench --table "0 $sectors thin /dev/mapper/pool 0"
	((sectors > 512 * MIB)) || dd if=$MASTER of=$VOLUME bs=4M count=$((sectors * 512)) \
		iflag=direct,count_bytes oflag=direct conv=fsync status=none
	thin_fixed=0
	thin_fixed=$(thin_used)
}

thin_snapshot() {
	suspended dmsetup message pool 0 create_snap "$1" 0
}

thin_delete() {
	dmsetup message pool 0 delete "$1"
}

thin_open() {
	dmsetup create "${SHADOW##*/}" --readonly --table "0 $sectors thin /dev/mapper/pool $1"
}

# Data and metadata, less what the volume has mapped and what the new pool took.
thin_used() {
	local pool volume

	read -ra pool < <(dmsetup status pool)
	read -ra volume < <(dmsetup status bench)
	echo $((${pool[4]%/*} * 8 + ${pool[5]%/*} * 128 - volume[3] - thin_fixed))
}

tell() {
	drive message bench "$@" >/dev/null
}

# status KEY
status() {
	[[ $(dmsetup status bench) =~ \ $1=([^ ]*) ]]
	echo "${BASH_REMATCH[1]}"
}

thresher_create() {
	wipe $POOL
	dmsetup create bench --table "0 $sectors thresher $MASTER $POOL $chunk 2 mode $stack"
}

# Further words go into the message.
thresher_snapshot() {
	tell snapshot "${@:2}"
}

thresher_delete() {
	tell delete "$1"
}

thresher_open() {
	dmsetup create "${SHADOW##*/}" --readonly --table "0 $sectors thresher-shadow $VOLUME $1"
}

thresher_used() {
	status used_sectors
}

# make_history SNAPSHOTS WRITES SECTORS: for dm-thresher, with random writes after each.
make_history() {
	awk -v snapshots="$1" -v writes="$2" -v size="$3" -v places=$((sectors / $3)) \
		-v seed=$RANDOM 'BEGIN {
			srand(seed)
			for (id = 1; id <= snapshots; id++) {
				print "message bench snapshot"
				for (i = 0; i < writes; i++)
					print "write bench", id, int(rand() * places) * size, size
			}
		}' | drive >/dev/null
}

# rotate SECONDS KEEP [WORD...]: takes snapshots in the background until stop_rotating.
rotate() {
	[[ -p /run/stop ]] || mkfifo /run/stop
	{
		for ((id = 1; ; id++)); do
			read -rt "$1" _ <&3 &
			timer=$!
			snapshot $id "${@:3}"
			((id <= $2)) || delete $((id - $2))
			! wait $timer || break
		done
	} 3<>/run/stop &
	rotation=$!
}

stop_rotating() {
	echo 1<>/run/stop
	wait "$rotation"
}

# whole_lazy_history STACK: 128 MiB that can be packed, against as much of a checkpoint.
whole_lazy_history() {
	create "$1"
	tell set diff_window 1000
	python3 bench/sparse.py bench 128 2 same sequential
	snapshot 3 lazy
	settle
}
