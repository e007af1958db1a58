# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# Disks, and busy volumes for the guest to sleep on. Each kind of volume NAME has
# make_NAME, start_NAME and check_NAME.

. tests/guest/lib.sh

readonly SLICES=/dev/vda VOLATILE=/dev/vdc XFS=/dev/vdf
readonly MIB=2048 SIZE=$((8 * 2048)) MODES=(cow row auto)

# Background jobs, on a slow disk. Each has the status that shows it under way.
declare -rA JOBS=(
	[clean]='redirected_sectors=[1-9]'
	[drain]='redirected_sectors=[1-9]'
	[restore]='restoring_sectors=[1-9]'
	[pack]="rank0_sectors=[0-9]{5}"
	[tier]='cold_used_sectors=[0-9]{1,4} '
	[evacuate]='evacuating_sectors=[1-9]'
	[scrub]='scrub=running'
)
# Programs that go on up to the freezer.
readonly LOADS=(writer overlay churn ext4 ${THRESHER_XFS:+xfs})

declare -A pools
waiters=()

# slice DISK NAME:MIB...: devices on parts of $SLICES that were never used.
slice() {
	local next=0 list='' part size

	[[ ! -e $T/next ]] || next=$(<"$T/next")
	for part in "${@:2}"; do
		size=$((${part#*:} * MIB))
		list+="${list:+;}${part%:*},,,,0 $size linear $1 $next"
		next=$((next + size))
	done
	echo "$next" >"$T/next"
	dmsetup create --concise "$list"
}

# set_delays READ_MS WRITE_MS: of the disk under the jobs.
set_delays() {
	drive load slow "$(sectors $SLICES)" delay $SLICES 0 "$1" $SLICES 0 "$2"
}

# activate NAME MODE [ARG...]: creates or reloads it, on NAME-master and NAME-pool.
activate() {
	local path=/dev/mapper/$1

	drive load "$1" "$(sectors "$path-master")" thresher "$path-master" "$path-pool" 8 \
		$# mode "${@:2}"
	[[ ${pools[$1]-} ]] || dmsetup mknodes "$1"
	pools[$1]="$path-pool ${4-}"
}

# volume_on NAME MODE MASTER POOL
volume_on() {
	create_volume "$1" "$3" "$4" 8 mode "$2"
	pools[$1]=$4
}

# Snapshots 1 and 2 have their numbers as stamps, and the volume has 3.
make_history() {
	drive >/dev/null <<-EOF
		write $1 1
		message $1 snapshot
		write $1 2
		message $1 snapshot rank 2
		write $1 3
		message $1 settle
	EOF
}

check_history() {
	drive <<-EOF
		check $1 3
		shadow $1 1 1
		shadow $1 2 2
	EOF
}

# make_redirects NAME MODE: a reload leaves them pending in cow mode too.
make_redirects() {
	activate "$1" row
	drive >/dev/null <<-EOF
		message $1 set cleaner off
		message $1 set row_limit $((2 * SIZE))
		write $1 1
		message $1 snapshot
		write $1 2
	EOF
	activate "$1" "$2"
}

check_redirects() {
	drive <<-EOF
		check $1 2
		shadow $1 1 1
		message $1 drain
		check $1-master 2
		shadow $1 1 1
	EOF
}

# in_background COMMAND...: it must succeed, whatever sleeps meanwhile.
in_background() {
	"$@" &
	waiters+=($!)
}

# keep NAME COMMAND...: runs it with a rising number, until the file "stop" is there.
keep() {
	local round

	for ((round = 10; ; round++)); do
		"${@:2}" $round
		: >"$T/$1.runs"
		[[ ! -e $T/stop ]] || return 0
		sleep 0.2
	done
}

make_clean() { make_redirects clean "$1"; }
start_clean() { drive message clean set cleaner on; }
check_clean() { check_redirects clean; }

make_drain() { make_redirects drain "$1"; }
start_drain() { in_background drive message drain drain; }
check_drain() {
	assert_status drain master complete
	check_redirects drain
}

make_restore() {
	activate restore "$1"
	drive >/dev/null <<-EOF
		write restore 1
		message restore snapshot
		write restore 2
		message restore settle
		message restore set cleaner off
		message restore restore 1
	EOF
}
start_restore() { drive message restore set cleaner on; }
check_restore() {
	drive <<-EOF
		check restore 1
		message restore drain
		check restore-master 1
		shadow restore 1 1
		shadow restore 2 2
	EOF
}

make_pack() {
	activate pack "$1"
	drive >/dev/null <<-EOF
		sparse pack 0
		message pack snapshot lazy
		sparse pack 1
		message pack snapshot lazy
		sparse pack 2
		message pack settle
	EOF
}
start_pack() {
	drive message pack set diff_window 0
	in_background drive message pack settle
}
check_pack() {
	assert_eq "$(status_of pack packed_sectors)" "$(status_of pack rank0_sectors)" "packed"
	drive <<-EOF
		check-sparse pack 2
		load shadow $SIZE thresher-shadow /dev/mapper/pack 1
		check-sparse shadow 0
		remove shadow
		load shadow $SIZE thresher-shadow /dev/mapper/pack 2
		check-sparse shadow 1
		remove shadow
	EOF
}

make_tier() {
	activate tier "$1" cold_dev /dev/mapper/tier-spare
	make_history tier
}
start_tier() { drive message tier set cold_ranks 1-2; }
check_tier() {
	drive message tier settle
	assert_status tier cold_used_sectors $((2 * SIZE))
	check_history tier
}

make_evacuate() {
	activate evacuate "$1"
	make_history evacuate
	activate evacuate "$1" pool_dev /dev/mapper/evacuate-spare
	# This caches its metadata, which is read with the pool locked.
	printf '%s\n' 'message evacuate scrub' 'message evacuate settle' | drive
}
start_evacuate() { in_background drive message evacuate evacuate /dev/mapper/evacuate-pool; }
check_evacuate() {
	assert_status evacuate evacuating_sectors 0
	check_history evacuate
}

# Only its data is slow, on the cold tier: a scrub reads metadata with the pool locked.
make_scrub() {
	activate scrub "$1" cold_dev /dev/mapper/scrub-spare
	drive message scrub set cold_ranks 1-2
	make_history scrub
}
start_scrub() { drive message scrub scrub; }
check_scrub() {
	drive message scrub settle
	assert_status scrub scrub idle
	check_history scrub
}

# rewrite DEVICE STAMP: never flushes, and finds what was lost in a sleep.
rewrite() {
	drive <<-EOF
		check $1 $(($2 - 1)) 0 256
		write $1 $2 0 32 32 8
	EOF
}

# Its writes are redirected to a disk that loses what was not flushed.
make_writer() {
	dd if=/dev/zero of=$VOLATILE bs=4k count=1 conv=fsync status=none
	volume_on writer row /dev/mapper/writer-master $VOLATILE
	printf '%s\n' 'write writer 9' 'message writer snapshot' | drive >/dev/null
}
start_writer() { in_background keep writer rewrite writer; }
check_writer() { drive shadow writer 1 9; }

make_overlay() {
	activate overlay "$1"
	drive >/dev/null <<-EOF
		write overlay 9
		message overlay snapshot
		load writable $MIB thresher-shadow /dev/mapper/overlay 1 1 writable
	EOF
}
start_overlay() { in_background keep overlay rewrite writable; }
check_overlay() {
	printf '%s\n' 'remove writable' 'check overlay 9' 'shadow overlay 1 9' | drive
}

# Keeps reclaim busy, and with a low row_limit makes writes wait for the cleaner.
churn() {
	drive >/dev/null <<-EOF
		message churn snapshot name s$1
		write churn $1 0 64 64 4
		message churn delete s$(($1 - 1))
		check churn $1 0 256
	EOF
}

# On loop devices, which are frozen before any device is suspended.
make_churn() {
	local disks=() size

	for size in 1M 16M; do
		truncate -s $size "$T/loop-$size"
		disks+=("$(losetup -f)")
		losetup "${disks[-1]}" "$T/loop-$size"
		rm "$T/loop-$size"
	done
	volume_on churn "$1" "${disks[@]}"
	drive >/dev/null <<-EOF
		message churn set row_limit 64
		write churn 1
		message churn snapshot rank 2
		message churn snapshot name s9
	EOF
}
start_churn() { in_background keep churn churn; }
check_churn() { drive shadow churn 1 1; }

# write_files NAME ROUND: leaves dirty pages, and a transaction open.
write_files() {
	assert_eq "$(sort -u "$T/$1/$(($2 - 1))")" $(($2 - 1)) "a file on $1"
	printf "$2\\n%.0s" {1..2000} >"$T/$1/$2"
	rm "$T/$1/$(($2 - 1))"
}

mount_files() {
	mount_at "$T/$1" "/dev/mapper/$1" -t "$1"
	echo 9 >"$T/$1/9"
	drive message "$1" snapshot freeze >/dev/null
}

# check_files NAME MOUNT_OPTIONS CHECKER...
check_files() {
	umount "$T/$1"
	"${@:3}" "/dev/mapper/$1" >"$T/checker" 2>&1 || fail "$(<"$T/checker")"
	open_shadow files "$1" 1
	mount_at "$T/$1" /dev/mapper/files -t "$1" -o "$2"
	assert_eq "$(grep -r '' "$T/$1")" "$T/$1/9:9" "the snapshot of $1"
	umount "$T/$1"
	dmsetup remove files
}

make_ext4() {
	mke2fs -q -t ext4 -b 4096 /dev/mapper/ext4-master
	activate ext4 "$1"
	mount_files ext4
}
start_ext4() { in_background keep ext4 write_files ext4; }
check_ext4() { check_files ext4 ro e2fsck -fn; }

make_xfs() {
	volume_on xfs "$1" $XFS /dev/mapper/xfs-pool
	mount_at "$T/xfs" /dev/mapper/xfs -t xfs
	rm -f "$T"/xfs/*
	umount "$T/xfs"
	mount_files xfs
}
start_xfs() { in_background keep xfs write_files xfs; }
check_xfs() { check_files xfs ro,norecovery xfs_repair -n -P; }

# make_busy_volumes TURN: in three turns, each job meets each mode.
make_busy_volumes() {
	local turn=$1 name parts=()

	set_delays 0 0
	dmsetup mknodes slow
	for name in "${!JOBS[@]}"; do
		parts+=("$name-master:$((SIZE / MIB))")
		[[ $name == scrub ]] || parts+=("$name-pool:64")
	done
	slice /dev/mapper/slow "${parts[@]}" {tier,evacuate,scrub}-spare:64
	slice $SLICES {writer,overlay}-master:1 ext4-master:16 {scrub,overlay,ext4,xfs}-pool:64
	for name in "${!JOBS[@]}" "${LOADS[@]}"; do
		"make_$name" "${MODES[turn++ % 3]}"
	done
}

start_work() {
	local name

	rm -f "$T/stop" "$T"/*.runs
	for name in "${LOADS[@]}"; do
		"start_$name"
	done
	for name in "${LOADS[@]}"; do
		eventually test -e "$T/$name.runs"
	done
	set_delays 1000 20
	for name in "${!JOBS[@]}"; do
		"start_$name"
	done
	eventually jobs_are_under_way
}

jobs_are_under_way() {
	local name status

	status=$'\n'$(dmsetup status --target thresher)
	for name in "${!JOBS[@]}"; do
		[[ $status =~ $'\n'$name:[^$'\n']*\ ${JOBS[$name]} ]] && continue
		echo "$name is not under way"
		return 1
	done
}

check_work() {
	local name

	touch "$T/stop"
	set_delays 0 0
	for name in "${waiters[@]}"; do
		wait "$name" || fail "a program that ran through the sleep has failed"
	done
	for name in "${!JOBS[@]}" "${LOADS[@]}"; do
		"check_$name"
	done
}

# Checks every pool, and leaves no device.
tear_down() {
	local name devices status

	for name in "${!pools[@]}"; do
		status=$(dmsetup status "$name")
		[[ $status != *state=pool_failed* && $status == *' damaged=0 '* ]] ||
			fail "$name: $status"
		drive remove "$name"
		read -ra devices <<<"${pools[$name]}"
		check_pool "${devices[@]}"
	done
	dmsetup remove_all
	assert_eq "$(dmsetup ls)" "No devices found"
}
