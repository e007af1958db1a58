# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# The setting of most tests: a volume "vol" over $master and $pool, whose data is
# written and checked by stamps with tests/tools/drive. Sizes are in sectors.

# shellcheck disable=SC2034 # for the tests
readonly MIB=2048 VOLUME=/dev/mapper/vol

# set_up [MASTER_SIZE [POOL_SIZE [CHUNK [ARG...]]]]: every sector has stamp 1.
set_up() {
	master=$(make_disk "${1:-2M}")
	pool=$(make_disk "${2:-64M}")
	drive write "$master" 1
	activate "${@:3}"
}

# activate [CHUNK [ARG...]]
activate() {
	create_volume vol "$master" "$pool" "$@"
}

# reactivate [CHUNK [ARG...]]
reactivate() {
	dmsetup remove vol
	activate "$@"
}

# reload [CHUNK [ARG...]]: at the master's present size.
reload() {
	dmsetup reload vol --table "$(volume_table "$master" "$pool" "$@")" && dmsetup resume vol
}

# tell WORD...: a message to the volume. A failure prints the error's name.
tell() {
	drive message vol "$@"
}

# status KEY
status() {
	status_of vol "$1"
}

# listed SNAPSHOT_ID KEY
listed() {
	local line

	line=$(tell list "$1")
	[[ " ${line%%$'\n'*}" =~ ^(\ id=$1\ .*) && ${BASH_REMATCH[1]} =~ \ $2=([^ ]*) ]] ||
		fail "no $2 of snapshot $1 in: $line"
	echo "${BASH_REMATCH[1]}"
}

# snapshot_ids: of the first page of the list, on one line.
snapshot_ids() {
	tell list | sed 's/^id=\([0-9]*\).*/\1/' | paste -sd ' '
}

# open_writable NAME SNAPSHOT
open_writable() {
	dmsetup create "$1" --table "0 $(sectors $VOLUME) thresher-shadow $VOLUME $2 1 writable"
}

# backing_file DISK
backing_file() {
	cat "/sys/block/${1##*/}/loop/backing_file"
}

# resize_disk DISK SIZE
resize_disk() {
	truncate --size "$2" "$(backing_file "$1")"
	losetup --set-capacity "$1"
}

# queue DEVICE ATTRIBUTE
queue() {
	local node

	node=$(stat --dereference --format %Hr:%Lr "$1")
	cat "/sys/dev/block/$node/queue/$2"
}

# count WHAT DISK...: the sum of the disks' own counters.
count() {
	local disk field fields now base sum=0

	case $1 in
	read_bios) fields=(0 1) ;;
	read) fields=(2) ;;
	written) fields=(6) ;;
	moved) fields=(2 6) ;;
	discarded) fields=(13) ;;
	flushes) fields=(15) ;;
	*) fail "no counter '$1'" ;;
	esac
	for disk in "${@:2}"; do
		base=()
		[[ ! -e $T/${disk##*/}.stat ]] || read -ra base <"$T/${disk##*/}.stat"
		read -ra now <"/sys/block/${disk##*/}/stat"
		for field in "${fields[@]}"; do
			sum=$((sum + now[field] - ${base[field]-0}))
		done
	done
	echo $sum
}

# cost WHAT DISKS COMMAND...: by how much it raises that count. DISKS is one word.
cost() {
	local disks before

	read -ra disks <<<"$2"
	before=$(count "$1" "${disks[@]}")
	"${@:3}" >/dev/null
	echo $(($(count "$1" "${disks[@]}") - before))
}

events() {
	dmsetup info --columns --noheadings -o events vol
}

# assert_le ACTUAL LIMIT WHAT: it also prints the figure, for tests/guest/run -v.
assert_le() {
	(($1 <= $2)) || fail "$3: $1, expected at most $2"
	echo "$3: $1 (at most $2)"
}

# assert_ge ACTUAL LIMIT WHAT
assert_ge() {
	(($1 >= $2)) || fail "$3: $1, expected at least $2"
	echo "$3: $1 (at least $2)"
}

# has_status KEY VALUE
has_status() {
	[[ $(status "$1") == "$2" ]]
}

# has_status_above KEY NUMBER
has_status_above() {
	(($(status "$1") > $2))
}

# events_above NUMBER
events_above() {
	(($(events) > $1))
}

# refused TEXT COMMAND...: as assert_refused, and no scratch disk is written meanwhile.
refused() {
	assert_eq "$(cost written "$(echo /sys/block/loop*)" assert_refused "$@")" 0 \
		"written by '${*:2}'"
}

# seed: a number of its own for each test and kernel. THRESHER_SEED picks others.
seed() {
	local sum

	read -r sum _ < <(cksum <<<"${THRESHER_SEED:-1} ${FUNCNAME[-1]} $GUEST_KERNEL")
	echo "$sum"
}

# scaled NUMBER: fewer on the slow debug kernel, and more with THRESHER_SCALE.
scaled() {
	local number=$(($1 * ${THRESHER_SCALE:-1}))

	[[ $GUEST_KERNEL != debug ]] || number=$((number / 3))
	echo $number
}
