# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# What a guest test can use. A test is a function test_NAME() in a file of this
# folder. It runs in a shell of its own, in the empty folder $T, and fails with
# the first command that fails; "! command" never does, so use assert_fails.
# Afterwards its processes are killed, and its mounts, device-mapper devices
# and scratch disks removed. tests/harness/guest lists the variables it has.

set -Eeuo pipefail
shopt -s inherit_errexit
trap 'echo "${BASH_SOURCE[0]:-test}:$LINENO: status $?: $BASH_COMMAND" >&2' ERR

fail() {
	local frame

	echo "$*" >&2
	for ((frame = 1; frame < ${#FUNCNAME[@]}; frame++)); do
		echo "  at ${BASH_SOURCE[frame]}:${BASH_LINENO[frame - 1]}" >&2
	done
	exit 1
}

skip() {
	echo "$*"
	exit 77
}

# need_kernel NAME: for dm-dust and fault injection, which only debug has.
need_kernel() {
	[[ $GUEST_KERNEL == "$1" ]] || skip "needs the $1 kernel"
}

# make_disk SIZE [SECTOR_BYTES]: print a new zeroed disk. It is sparse, so any
# size will do, but what is written to it takes the guest's memory. It is a
# loop device, which refuses write-zeroes that may not unmap; for those, ask for
# a virtio disk with a "# guest:" line (see run).
make_disk() {
	local image=$T/disk.$BASHPID.$RANDOM disk counters

	truncate --size "$1" "$image"
	disk=$(losetup --find --show --sector-size "${2:-512}" "$image")
	# A loop device's counters go on from its last use.
	read -r counters <"/sys/block/${disk##*/}/stat"
	echo "$counters" >"$T/${disk##*/}.stat"
	echo "$disk"
}

# sectors DEVICE: its size, in units of 512 bytes.
sectors() {
	blockdev --getsz "$1"
}

# fill_random DEVICE
fill_random() {
	dd if=/dev/urandom of="$1" bs=1M count="$(blockdev --getsize64 "$1")" \
		iflag=count_bytes,fullblock oflag=direct conv=fsync status=none
}

# checksum DEVICE: of all its content, read past the page cache.
checksum() {
	local sum

	sum=$(dd if="$1" bs=1M iflag=direct status=none | md5sum)
	echo "${sum%% *}"
}

# mount_at DIR DEVICE [MOUNT_OPTION...]
mount_at() {
	mkdir -p "$1"
	mount "${@:3}" "$2" "$1"
}

# volume_table MASTER POOL [CHUNK_SECTORS [ARG...]]: the ARGs are counted here.
volume_table() {
	local args=("${@:4}")

	echo "0 $(sectors "$1") thresher $1 $2 ${3:-8}${args[*]:+ ${#args[@]} ${args[*]}}"
}

# create_volume NAME MASTER POOL [CHUNK_SECTORS [ARG...]]: as /dev/mapper/NAME.
create_volume() {
	dmsetup create "$1" --table "$(volume_table "${@:2}")"
}

# message VOLUME WORD...
message() {
	dmsetup message "$1" 0 -- "${@:2}"
}

# open_shadow NAME VOLUME SNAPSHOT [SECTORS]: read-only, as /dev/mapper/NAME.
open_shadow() {
	local volume=/dev/mapper/$2

	dmsetup create "$1" --readonly \
		--table "0 ${4:-$(sectors "$volume")} thresher-shadow $volume $3"
}

# status_of VOLUME KEY
status_of() {
	local status

	status=$(dmsetup status "$1")
	[[ $status =~ \ $2=([^ ]*) ]] || fail "no $2 in the status: $status"
	echo "${BASH_REMATCH[1]}"
}

# assert_eq ACTUAL EXPECTED [WHAT]
assert_eq() {
	[[ $1 == "$2" ]] || fail "${3:+$3: }got '$1', expected '$2'"
}

# assert_status VOLUME KEY EXPECTED
assert_status() {
	assert_eq "$(status_of "$1" "$2")" "$3" "$2 of $1"
}

# assert_silent COMMAND...: it succeeds, and prints nothing.
assert_silent() {
	local output

	output=$("$@") || fail "'$*' failed"
	assert_eq "$output" "" "$*"
}

# assert_fails TEXT COMMAND...: it fails, and prints TEXT.
assert_fails() {
	local output

	if output=$("${@:2}" 2>&1); then
		fail "should have failed: ${*:2}"
	fi
	[[ $output == *"$1"* ]] || fail "'${*:2}' failed without '$1': $output"
}

# assert_refused TEXT COMMAND...: it fails, and meanwhile the kernel logs TEXT.
assert_refused() {
	local mark="guest: expecting a refusal, $EPOCHREALTIME" log

	echo "$mark" >/dev/kmsg
	assert_fails '' "${@:2}"
	log=$(dmesg --notime)
	log=${log#*"$mark"}
	[[ $log == *"$1"* ]] || fail "'${*:2}' failed without '$1' in the kernel log:$log"
}

# eventually COMMAND...: for what the module does in the background.
eventually() {
	local deadline=$((SECONDS + 120 * ${THRESHER_PATIENCE:-1}))

	until "$@"; do
		((SECONDS < deadline)) || fail "never came true: $*; $(dmsetup status)"
		sleep 0.1
	done
}

# check_pool DEVICE...: offline, with all the devices of one pool.
check_pool() {
	local report

	report=$(thresher check "$@" 2>&1) ||
		[[ -e $T/lossy && $report == *"the metadata is consistent, but"* ]] ||
		fail "thresher check $*: $report"
}

# lossy: this test leaves a pool that has lost chunks, and no other fault.
lossy() {
	touch "$T/lossy"
}

# spoiled: this test leaves a pool that would not pass.
spoiled() {
	touch "$T/spoiled"
}

# Called after a test that passed, with its volumes gone and its disks still there.
after_test() {
	local disks=() pools path devices

	[[ ! -e $T/spoiled ]] || return 0
	for path in /sys/block/loop*/loop /sys/block/vd*; do
		path=${path%/loop}
		[[ ! -e $path ]] || disks+=("/dev/${path##*/}")
	done
	pools=$(drive pools "${disks[@]}")
	[[ $pools ]] || return 0
	while read -ra devices; do
		check_pool "${devices[@]}"
	done <<<"$pools"
}
