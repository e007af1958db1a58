# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# The command: a master that was written past its volume, and the ways out.

# shellcheck source=tests/guest/command-fixture.sh
. "$TOP/tests/guest/command-fixture.sh"

# kernels: 6.12

# Off a whole MiB, where the kernel would find a superblock by itself.
readonly START=$((3 * MIB + 8)) LENGTH=$((120 * MIB))

# save NAME, put_back NAME: the content of both disks.
save() {
	cp --sparse=always "$(backing_file "$master")" "$1.master"
	cp --sparse=always "$(backing_file "$pool")" "$1.pool"
}

put_back() {
	cp --sparse=always "$1.master" "$(backing_file "$master")"
	cp --sparse=always "$1.pool" "$(backing_file "$pool")"
}

assert_noticed() {
	exits $REFUSED "is the wrong master or has changed" thresher activate vol
}

# open_on DEVICE: set $top to what holds the file system, by the table in $layer if there is one.
open_on() {
	top=$1
	[[ $layer ]] || return 0
	map top "${layer/BELOW/$1}"
	top=/dev/mapper/top
}

close_top() {
	[[ -z $layer ]] || drive remove top
	# Or btrfs refuses an older state under another name.
	[[ $type != btrfs ]] || btrfs device scan --forget
}

make_file_system() {
	case $type in
	ext4) mkfs.ext4 -qF -b 4096 -E lazy_itable_init=0,nodiscard "$top" 16M ;;
	xfs) mkfs.xfs -qfK --unsupported -d size=32m,agcount=2 -l size=6m "$top" ;;
	btrfs) mkfs.btrfs -qfK "$top" >/dev/null ;;
	esac
}

rescue_by_mount() {
	mount -t "$type" "$top" mnt
	echo rescued >mnt/file
	umount mnt
}

rescue_by_check() {
	case $type in
	ext4) e2fsck -fy "$top" || (($? == 1)) ;;
	xfs) xfs_repair -L -P -o bhash=64 "$top" ;;
	btrfs) btrfs check --force --repair "$top" ;;
	esac >check.log 2>&1 || fail "$(<check.log)"
}

# Without seals, so that it is the witnesses that notice, and the disks are still when saved.
try_file_system() {
	local stop rescue

	pool=$(make_disk 64M)
	open_on "$master"
	make_file_system
	close_top
	thresher create vol "$master" "$pool" --mode auto --no-seal
	tell set cleaner off
	open_on $VOLUME
	mount -t "$type" "$top" mnt
	thresher snapshot vol
	echo new >mnt/file
	sync -f mnt
	assert_status vol master incomplete
	save crash
	umount mnt
	close_top
	thresher deactivate vol
	save clean

	for stop in clean crash; do
		for rescue in mount check; do
			echo "$type, $stop, $rescue"
			put_back $stop
			open_on "$master"
			rescue_by_$rescue
			close_top
			assert_noticed
		done
		put_back $stop
		thresher activate vol
		assert_status vol snapshots 1
		drive remove vol
	done
	rm "$ETC/vol.volume"
}

try_file_systems() {
	modprobe -a ext4 xfs btrfs
	mkdir mnt
	for type in ext4 xfs btrfs; do
		try_file_system
	done
}

# table_of NAME: with BELOW in place of the device under it.
table_of() {
	dmsetup table --showkeys "$1" | sed -E 's/ [0-9]+:[0-9]+ / BELOW /'
}

# make_luks DEVICE [OPTION...]: and open it as "secret".
make_luks() {
	modprobe dm-crypt
	echo -n key >key
	cryptsetup luksFormat -q --key-file key --pbkdf pbkdf2 --pbkdf-force-iterations 1000 "$@"
	DM_DISABLE_UDEV=1 cryptsetup open --disable-keyring --key-file key "$1" secret
}

test_a_rescue_of_a_bare_file_system_is_noticed() {
	master=$(make_disk 120M)
	layer=
	try_file_systems
}

# kernels: none

test_a_rescue_in_a_partition_is_noticed() {
	master=$(make_disk 128M)
	echo "$START,$LENGTH" | sfdisk -q --no-tell-kernel --label gpt "$master"
	layer="0 $LENGTH linear BELOW $START"
	try_file_systems
}

test_a_rescue_in_a_logical_volume_is_noticed() {
	master=$(make_disk 128M)
	in_lvm "$master" vgcreate --dataalignment ${START}s vg "$master"
	in_lvm "$master" lvcreate -Zn -Wn -L ${LENGTH}s -n lv vg
	layer=$(table_of vg-lv)
	drive remove vg-lv
	try_file_systems
}

test_a_rescue_under_luks_is_noticed() {
	master=$(make_disk 128M)
	make_luks "$master" --offset $START --luks2-keyslots-size 256k
	layer=$(table_of secret)
	drive remove secret
	try_file_systems
}

# assert_watched SECTOR...: after a snapshot.
assert_watched() {
	thresher snapshot vol
	assert_eq "$(tell watched | xargs -n 1 | sort -n | xargs)" "$*" "the witnesses"
}

# mark DEVICE SECTOR BYTE TEXT: with the escapes of printf.
mark() {
	printf %b "$4" | dd of="$1" oflag=seek_bytes seek=$(($2 * 512 + $3)) conv=fsync status=none
}

mark_ext4() {
	mark "$1" "$2" 1080 '\x53\xef'
}

# mark_btrfs DEVICE SECTOR SIZE_BYTE: the size is that byte times 16 MiB.
mark_btrfs() {
	mark "$1" "$2" $((65536 + 64)) _BHRfS_M
	mark "$1" "$2" $((65536 + 212)) "$3"
}

# kernels: 6.12

test_superblocks_are_found_with_nothing_open() {
	local pv=$((20 * MIB)) luks=$((140 * MIB)) md=$((220 * MIB))

	master=$(make_disk 240M)
	printf '%s\n' 2111,8M 10M,8M 20M,120M 140M,80M 220M,8M 230M,8M |
		sfdisk -q --no-tell-kernel --label gpt "$master"
	mark_ext4 "$master" 2111
	mark_btrfs "$master" $((10 * MIB)) '\x01'

	# The second logical volume is in two pieces, with its 64th MiB in the later one.
	map pv "0 $((120 * MIB)) linear $master $pv"
	in_lvm /dev/mapper/pv vgcreate vg /dev/mapper/pv
	in_lvm /dev/mapper/pv lvcreate -an -Zn -l 1 -n one vg /dev/mapper/pv:2
	in_lvm /dev/mapper/pv lvcreate -an -Zn -l 2 -n two vg /dev/mapper/pv:0-1
	in_lvm /dev/mapper/pv lvextend -l 20 vg/two /dev/mapper/pv:3-20
	drive remove pv
	mark "$master" $((pv + 9 * MIB)) 0 XFSB
	mark_btrfs "$master" $((pv + MIB)) '\x05'

	map luks "0 $((80 * MIB)) linear $master $luks"
	make_luks /dev/mapper/luks --type luks1 --offset $START
	drive remove secret
	drive remove luks

	# A mirror's superblock of version 1.2, with 4 MiB of data from 2 MiB on.
	mark "$master" $((md + 8)) 0 '\xfc\x4e\x2b\xa9\x01'
	mark "$master" $((md + 8)) 72 '\x01'
	mark "$master" $((md + 8)) 128 '\x00\x10\0\0\0\0\0\0\x00\x20'
	mark_ext4 "$master" $((md + 2 * MIB))

	thresher create vol "$master" "$(make_disk 16M)"
	assert_watched 2112 $((10 * MIB + 128)) $((pv + 8)) $((pv + 9 * MIB)) $((pv + 69 * MIB)) \
		$((luks + START)) $((luks + START + 64 * MIB)) $((md + 8)) $((md + 2 * MIB)) \
		$((230 * MIB))
}

test_lvm_under_luks_is_remembered_while_it_is_closed() {
	create_blank vol 80M 16M
	make_luks $VOLUME --offset $START --luks2-keyslots-size 256k
	in_lvm /dev/mapper/secret vgcreate vg /dev/mapper/secret
	in_lvm /dev/mapper/secret lvcreate -Zn -Wn -l 2 -n lv vg
	mark_ext4 /dev/mapper/vg-lv 0
	assert_watched $((START + 8)) $((START + MIB))

	# Reading it would wait.
	dmsetup suspend secret
	thresher snapshot vol --no-freeze
	dmsetup resume secret

	drive remove vg-lv
	drive remove secret
	thresher deactivate vol
	thresher activate vol
	assert_watched $START $((START + 8)) $((START + MIB)) $((START + 64 * MIB))
}

test_the_wrong_master_and_an_older_pool_are_refused() {
	local other

	create 2M 16M
	thresher snapshot vol --name one
	drive flush vol
	save older
	drive write vol 2
	crash
	other=$(make_disk 2M)
	drive write "$other" 3
	exits $REFUSED "name the right one with --master" \
		thresher activate vol --master "$other" --yes
	drive check "$other" 3

	cp --sparse=always older.pool "$(backing_file "$pool")"
	exits $REFUSED "If the pool is an older copy" thresher activate vol
	cp --sparse=always pool.crashed "$(backing_file "$pool")"
	thresher activate vol
	drive shadow vol 1 1
}

# The snapshot has stamp 1, a pending write 2, and the master's first chunk now 3.
change_master_after_a_crash() {
	create 2M 16M --mode row
	thresher set vol cleaner=off
	thresher snapshot vol --name one
	thresher settle vol
	drive write vol 2 64 8
	drive flush vol
	crash
	drive write "$master" 3 0 8
}

test_keeping_the_master_costs_only_what_changed() {
	local output

	change_master_after_a_crash
	output=$(thresher activate vol 2>&1) && fail "it came up"
	[[ $output == *--master*--keep-master*--accept-changed-master*both* ]] || fail "$output"
	exits $REFUSED "redirects remain" thresher activate vol --accept-changed-master --yes
	exits $REFUSED "keep it as it is?" thresher activate vol --keep-master
	assert_devices ""

	thresher activate vol --keep-master --yes
	thresher settle vol
	drive check vol 3 0 8
	drive check vol 1 8 4088
	drive shadow vol 1 1 8 4088
	assert_fails "" drive shadow vol 1 1 0 8
	drive shadow vol 2 2 64 8
	assert_eq "$(column name,flags list vol)" "one damaged pending-2 damaged"
	exits $DAMAGED "cannot read vol@one" thresher send vol@one --output stream
	thresher deactivate vol
	thresher activate vol
}

test_both_options_drop_all_that_the_pool_has() {
	change_master_after_a_crash
	thresher remove vol --force --yes
	exits $USAGE "go with --attach" thresher create vol "$master" "$pool" --keep-master
	exits $REFUSED "'thresher create --attach' with" \
		thresher create vol "$master" "$pool" --attach --yes
	thresher create vol "$master" "$pool" --attach --keep-master --accept-changed-master --yes
	assert_status vol snapshots 0
	thresher drain vol
	drive check "$master" 3 0 8
	drive check "$master" 1 8 4088
}

test_a_change_that_no_witness_sees_gives_errors() {
	create 2M 16M
	thresher snapshot vol --name one
	thresher settle vol
	assert_eq "$(column unsealed status)" 0
	exits 0 "Checking all 2M of vol@one" typed y "thresher restore vol@one"
	thresher settle vol
	drive write "$master" 2 1000 8

	exits $DAMAGED "cannot read vol@one" thresher send vol@one --output stream
	exits $DAMAGED "vol@one" thresher restore vol@one --yes
	exits $DAMAGED "--keep-master vol" thresher scrub vol
	exits $REFUSED "Keep the master of vol" thresher activate vol --keep-master
	thresher activate vol --keep-master --yes
	thresher snapshot vol --name whole
	thresher settle vol
	drive check "$(thresher open vol@whole)" 2 1000 8
	thresher send vol@whole --output stream
	thresher close vol@whole
	thresher restore vol@one --force --yes
}

test_only_a_restore_that_checks_reads_the_snapshot() {
	create 2M 16M
	thresher snapshot vol --name one
	thresher settle vol
	drive write "$master" 2 1000 8
	exits $DAMAGED "cannot restore vol@one" thresher restore vol@one --yes
	assert_status vol snapshots 1

	create_blank large 32M 16M
	thresher snapshot large
	thresher settle large
	assert_le "$(cost read "$(column master status large)" \
		thresher restore large@1 --no-check --yes)" $((4 * MIB)) "sectors read"
}

test_seals_are_on_for_new_pools_only() {
	create 2M 16M --no-seal
	thresher snapshot vol
	thresher settle vol
	assert_eq "$(column unsealed status)" 2097152
	exits 0 "seal is off" thresher status vol
	thresher remove vol --keep-pool
	thresher create vol "$master" "$pool" --attach
	assert_status vol seal off
	thresher set vol seal=on
	thresher settle vol
	exits 0 '"unsealed_bytes": 0' thresher status --json
	exits 0 "part of it will stay unsealed" create_blank large 2G 8M
	assert_status large seal on
}

# The pool goes away, and comes back without having heard that it was given up.
abandon_behind_the_pool() {
	local disk

	master=$(make_disk 2M)
	disk=$(make_disk 16M)
	drive write "$master" 1
	map pool "0 $((16 * MIB)) linear $disk 0"
	thresher create vol "$master" /dev/mapper/pool
	thresher set vol on_failure=error
	thresher snapshot vol
	drive load pool $((16 * MIB)) error
	assert_fails "" drive write vol 2
	thresher abandon vol --yes
	drive write vol 2 "$@"
	thresher deactivate vol
	drive load pool $((16 * MIB)) linear "$disk" 0
	grep -x 'abandon_count = 1' "$ETC/vol.volume"
}

test_an_abandoned_pool_that_returns_is_emptied() {
	abandon_behind_the_pool
	cp "$ETC/vol.volume" record
	sed -i /abandon/d "$ETC/vol.volume"
	assert_noticed

	cp record "$ETC/vol.volume"
	thresher activate vol
	assert_snapshots vol ""
	drive check vol 2
	assert_fails "" grep abandon "$ETC/vol.volume"

	# As when the record could not be written.
	thresher snapshot vol --name new
	thresher deactivate vol
	cp record "$ETC/vol.volume"
	thresher activate vol
	assert_snapshots vol new
}

test_an_abandonment_that_has_only_a_time_still_holds() {
	abandon_behind_the_pool 1000 8
	sed -i "s/^abandon_count.*/abandoned = $EPOCHSECONDS/" "$ETC/vol.volume"
	thresher activate vol
	assert_snapshots vol ""
	drive check vol 2 1000 8
}
