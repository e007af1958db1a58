# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# A master that was written behind the pool's back, with tables and messages alone.

. tests/guest/fixture.sh

readonly CHANGED='is the wrong master or has changed'

# set_up_crashable MASTER_SIZE [ARG...]: $master and $pool can be made to fail.
set_up_crashable() {
	master_disk=$(make_disk "$1") pool_disk=$(make_disk "${pool_size:-16M}")
	master=/dev/mapper/master pool=/dev/mapper/pool
	connect
	(($(sectors "$master") > 16 * MIB)) || drive write "$master" 1
	activate 8 "${@:2}"
}

# point NAME DISK [TARGET]
point() {
	local table="${3:-linear $2 0}"

	if dmsetup info "$1" &>/dev/null; then
		dmsetup reload "$1" --table "0 $(sectors "$2") $table"
		dmsetup resume --noflush --nolockfs "$1"
	else
		dmsetup create "$1" --table "0 $(sectors "$2") $table"
	fi
}

connect() {
	point master "$master_disk"
	point pool "$pool_disk"
}

# crash [COMMAND...]: the disks stop, COMMAND takes down what is above, and the volume goes.
crash() {
	point pool "$pool_disk" error
	point master "$master_disk" error
	"$@"
	dmsetup remove --retry vol
	connect
}

# put_back IMAGE
put_back() {
	dd if="$1" of="$pool_disk" bs=1M oflag=direct status=none
}

# kernels: 6.1

test_a_witness_is_followed_through_every_kind_of_write() {
	local mode

	for mode in cow row; do
		set_up_crashable 4M mode $mode
		tell watch 4096 6000
		assert_eq "$(tell watched)" '4096 6000'
		assert_status vol witnesses 0
		tell snapshot
		assert_status vol witnesses 4
		drive <<-EOF
			write vol 2 0 1
			write vol 3 2040 32
			fua vol 4 4099 2
			write vol 0 5000 2000
			message vol drain
			write vol 5 6001 1
			flush vol
		EOF
		crash
		activate 8 mode $mode
		drive <<-EOF
			check vol 2 0 1
			check vol 1 1 2039
			check vol 3 2040 32
			check vol 4 4099 2
			check vol 0 5000 1001
			check vol 5 6001 1
			shadow vol 1 1
		EOF
		crash
		drive write "$master" 9 6007 1
		refused "sector 6000 of" activate
		drive write "$master" 0 6007 1
		activate
		dmsetup remove vol
	done
}

test_only_a_pool_that_holds_something_pays() {
	set_up
	assert_eq "$(cost written "$pool" drive write vol 2 0 8)" 0 'without a snapshot'
	tell snapshot
	drive write vol 3
	assert_eq "$(cost written "$pool" drive write vol 4 8 2040)" 0 'beside the witnesses'
	assert_le "$(cost flushes "$pool" drive write vol 4 0 8)" 2 'flushes for a witness'
	tell delete 1
	tell settle
	assert_status vol witnesses 0
	assert_eq "$(cost written "$pool" drive write vol 5 0 8)" 0 'after the last snapshot'
}

# kernels: 6.1

test_the_ways_out_with_redirects_pending() {
	set_up_crashable 4M mode row
	tell set cleaner off
	tell set seal on
	tell snapshot
	tell settle
	drive write vol 2 800 80
	tell snapshot
	drive write vol 3 840 80
	drive flush vol
	crash
	drive write "$master" 9 0 8
	drive write "$master" 9 4000 8
	refused 'keep_master sets them aside' activate 8 mode row
	refused 'redirects remain' activate 8 accept_changed_master
	cp "$(backing_file "$pool_disk")" pool.img

	assert_eq "$(cost written "$master_disk" activate 8 keep_master)" 0 'written to the master'
	assert_status vol master complete
	assert_eq "$(listed 3 name)" pending-3
	drive <<-EOF
		check vol 9 0 8
		check vol 1 8 3992
		shadow vol 1 1 8 3992
		shadow vol 1 1 4008 4184
		shadow vol 2 2 800 80
		shadow vol 2 1 880 3120
		shadow vol 3 2 800 40
		shadow vol 3 3 840 80
	EOF
	assert_fails 'Input/output error' drive shadow vol 1 1 0 8
	assert_fails 'Input/output error' drive shadow vol 2 1 4000 8
	tell snapshot
	drive shadow vol 4 9 4000 8
	assert_eq "$(tell changes 2 4)" 'start=0 sectors=8192'
	tell settle
	assert_eq "$(listed 1 flags) $(listed 4 flags)" 'damaged -'
	reactivate 8 keep_master
	assert_eq "$(snapshot_ids)" '1 2 3 4'
	drive shadow vol 4 9 4000 8

	dmsetup remove vol
	put_back pool.img
	activate 8 keep_master accept_changed_master
	assert_status vol snapshots 0
	drive check vol 1 8 3992
}

# kernels: 6.1

test_without_seals_only_captures_are_kept() {
	set_up_crashable 4M
	tell snapshot
	drive write vol 2 80 8
	crash
	drive write "$master" 9 2048 8
	refused "$CHANGED" activate
	activate 8 keep_master
	drive shadow vol 1 1 80 8
	assert_fails 'Input/output error' drive shadow vol 1 1 88 8
	drive write vol 3 88 8
	assert_fails 'Input/output error' drive shadow vol 1 1 88 8
	tell delete 1
	tell settle
	assert_status vol used_sectors 0
}

# kernels: 6.12

test_a_chunk_under_a_redirect_is_a_witness_too() {
	set_up_crashable 4M mode row
	tell set cleaner off
	tell set seal on
	tell snapshot
	tell settle
	reload 8 mode row
	drive fua vol 2 3000 8
	crash
	drive write "$master" 9 3000 8
	assert_refused 'chunk 375 of' activate
	activate 8 keep_master
	drive check vol 9 3000 8
	drive shadow vol 2 2 3000 8
	tell delete 1
	tell settle
}

test_an_older_copy_of_the_pool_is_refused() {
	set_up_crashable 4M
	tell snapshot
	crash
	cp "$(backing_file "$pool_disk")" pool.img
	activate
	drive write vol 2 0 8
	crash
	put_back pool.img
	refused 'older copy' activate
}

test_an_abandoned_pool_that_returns() {
	set_up_crashable 4M
	tell snapshot
	point pool "$pool_disk" error
	assert_fails 'Input/output error' drive write vol 2 80 8
	tell abandon
	assert_status vol abandoned 1
	drive write vol 2 0 160
	dmsetup remove vol
	connect
	refused "$CHANGED" activate
	activate 8 abandoned 1
	assert_status vol snapshots 0
	tell snapshot
	reactivate 8 abandoned 1
	assert_status vol snapshots 1
	assert_eq "$(dmsetup table vol | cut -d ' ' -f 7-)" '4 mode cow abandoned 1'
}

test_a_reload_over_a_changed_master_leaves_the_volume_running() {
	set_up 4M
	tell snapshot
	drive write "$master" 9 2048 1
	reload
	reload 8 keep_master accept_changed_master
	assert_status vol snapshots 1
	drive write vol 2 80 8
	assert_refused "$CHANGED" reactivate
}

test_bad_arguments() {
	set_up
	assert_refused "past the volume's end" tell watch 8 4096
	assert_refused 'invalid sector' tell watch 8 x
	# shellcheck disable=SC2046 # words
	assert_refused '38 at most' message vol watch $(seq 39)
	assert_silent message vol watched
	assert_refused 'Invalid count' reload 8 abandoned soon
	assert_refused 'nothing is sealed' tell keep_master
}

# kernels: 6.1

# The file system starts where nothing but its own writes tell of it.
test_superblocks_are_learned() {
	local type pool_size=128M offset=$((7 * MIB)) size=$((320 * MIB))

	for type in ext4 xfs btrfs; do
		modprobe $type
		set_up_crashable 330M mode auto
		dmsetup create part --table "0 $size linear $VOLUME $offset"
		mkfs.$type -q /dev/mapper/part
		mount_at mnt /dev/mapper/part
		echo before >mnt/file
		umount mnt
		tell snapshot
		mount_at mnt /dev/mapper/part
		echo after >mnt/file
		sync -f mnt
		umount mnt
		crash dmsetup remove --retry part
		activate
		crash

		dmsetup create part --table "0 $size linear $master $offset"
		mount_at mnt /dev/mapper/part
		echo bare >mnt/other
		umount mnt
		dmsetup remove --retry part
		assert_refused "$CHANGED" activate
	done
}
