# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# The command: guards, partitions, and what create says of a master. The events
# are made up here; tests/package has those of a real udev.

# shellcheck source=tests/guest/command-fixture.sh
. "$TOP/tests/guest/command-fixture.sh"

# event ACTION DEVICE [PROPERTY...]
event() {
	env ACTION="$1" MAJOR="$(stat -Lc %Hr "$2")" MINOR="$(stat -Lc %Lr "$2")" "${@:3}" thresher udev
}

# guard_on DEVICE: the name of vol's.
guard_on() {
	stat -Lc vol@@guard-%Hr-%Lr "$1"
}

# A volume over a disk with two partitions, of which the first has ext4.
create_partitioned() {
	truncate --size 16M image
	printf '%s\n' ,8M , | sfdisk -q image
	mkfs.ext4 -q -E offset=$((1 << 20)) image 8M
	master=$(losetup --find --show --partscan image)
	pool=$(make_disk 16M)
	exits 0 "For /etc/fstab: /dev/mapper/vol1 /mnt/vol1 ext4 defaults 0 2" \
		thresher create vol "$master" "$pool"
}

# kernels: 6.1 6.12

test_a_guard_stands_until_the_volume_is_up() {
	local image

	create 16M 16M
	event add "$master"
	assert_devices vol
	drive remove vol

	event change "$master" SYNTH_UUID=0
	assert_devices
	# As a helper that was killed leaves it.
	dmsetup create --notable "$(guard_on "$master")"
	event add "$master"
	assert_fails "in use" mkfs.ext4 -q "$master"
	exits $BUSY "guarded for the inactive volume vol" \
		thresher create new "$master" "$(make_disk 8M)"
	assert_eq "$(column guarded status)" true
	thresher check "$pool" --master "$master"

	image=$(backing_file "$pool")
	losetup --detach "$pool"
	exits $MISSING "cannot find a pool device" thresher activate vol
	thresher deactivate --all --if-unused
	assert_devices "$(guard_on "$master")"
	pool=$(losetup --find --show "$image")

	# As LVM could: all mapped devices share the claim.
	map lv "0 8 linear $master 0"
	exits $BUSY "in use by /dev/mapper/lv" thresher activate vol
	drive remove lv
	thresher activate vol
	assert_devices vol
	drive check vol 1
}

test_partitions_move_to_the_volume_and_back() {
	create_partitioned
	assert_devices vol vol1 vol2
	[[ ! -e ${master}p1 ]]
	thresher snapshot vol --name two
	mount_at mnt /dev/mapper/vol1
	exits $BUSY "vol1 is mounted at $T/mnt" thresher deactivate vol
	exits $BUSY "vol1 is mounted at $T/mnt" thresher restore vol@two --yes
	exits 0 "stays active" thresher deactivate vol --if-unused
	umount mnt

	sfdisk -q --no-tell-kernel --delete $VOLUME 2
	thresher activate vol
	assert_devices vol vol1
	thresher restore vol@two --yes
	assert_devices vol vol1 vol2
	thresher send vol@two --output stream
	thresher delete vol@two
	thresher receive vol --force --input stream
	kpartx -a $VOLUME
	assert_devices vol vol1 vol2

	thresher deactivate vol
	assert_devices
	[[ -b ${master}p1 && -b ${master}p2 ]]
	event add "$master" ID_PART_TABLE_UUID="$(blkid -p -o value -s PTUUID "$master")"
	[[ ! -e ${master}p1 ]]
	thresher remove vol --yes
	mount "${master}p1" mnt
}

# kernels: 6.1

test_a_guard_goes_when_it_is_not_wanted() {
	create
	drive remove vol
	event add "$master"
	exits 0 "not guarded any more" thresher deactivate --all
	exits 0 THRESHER_ROLE=master event change "$master"
	assert_devices

	event add "$master"
	event remove "$master"
	assert_devices
	event change "$master"
	assert_devices "$(guard_on "$master")"

	# As after an initramfs with a record that is gone.
	rm "$ETC/vol.volume"
	event add "$master"
	assert_devices
}

test_a_copy_is_guarded_unless_it_is_in_use() {
	local copy links='DEVLINKS=/dev/disk/by-uuid/12 /dev/disk/by-label/a /dev/own'

	create
	drive remove vol
	printf '%s\n' 'content_uuid = 12' 'content_label = %23a' >>"$ETC/vol.volume"
	copy=$(make_disk 2M)
	exits 0 $'namesake\nTHRESHER_LINKS=disk/by-uuid/12 own' \
		event add "$copy" "$links" ID_FS_UUID=13 'ID_FS_LABEL_ENC=#a'
	# Another device of the same btrfs.
	assert_silent event add "$copy" ID_FS_UUID=12 ID_FS_UUID_SUB=14
	map user "0 8 linear $copy 0"
	assert_silent event add "$copy" ID_FS_UUID=12
	drive remove user
	assert_devices

	exits 0 $'copy\nTHRESHER_LINKS=own\n' event add "$copy" "$links" ID_FS_UUID=12
	assert_devices "$(guard_on "$copy")"
	thresher activate vol
	assert_devices vol
	exits 0 THRESHER_ROLE=shadow event add \
		"$(losetup --find --show --read-only "$(thresher open "$(thresher snapshot vol)")")"
	losetup --detach "$(losetup --noheadings -O name --associated /dev/mapper/vol@1)"
}

test_a_final_drain_leaves_nothing_to_become_pending() {
	create 2M 16M --mode row
	thresher set vol cleaner=off
	thresher snapshot vol
	drive write vol 2 0 $MIB
	thresher drain --final
	drive write vol 2 $MIB $MIB
	drive remove vol
	drive check "$master" 2
	thresher activate vol
	assert_status vol mode row
	drive shadow vol 1 1
}

test_create_refuses_what_would_break_the_boot() {
	local other

	master=$(make_disk 16M)
	other=$(make_disk 16M)
	pool=$(make_disk 16M)
	in_lvm "$master,$other" vgcreate vg "$master" "$other"
	in_lvm "$master,$other" lvcreate -Zn -l 1 -n root vg "$other"
	exits $BUSY "volume group vg, whose /dev/mapper/vg-root is active" \
		thresher create vol "$master" "$pool"

	other=$(make_disk 16M)
	echo , | sfdisk -q --no-tell-kernel "$other"
	map paths "0 $((16 * MIB)) linear $other 0" --uuid mpath-1
	exits $USAGE "multipath device with partitions" thresher create vol /dev/mapper/paths "$pool"
	drive check "$pool" 0 0 $MIB
}

# known_as DEVICE UUID: to udev.
known_as() {
	mkdir -p /run/udev/data
	echo "E:ID_FS_UUID=$2" >"/run/udev/data/b$(stat -Lc %Hr:%Lr "$1")"
}

test_the_uuid_of_the_running_system_is_never_recorded() {
	local system uuid=22222222-2222-4222-8222-222222222222

	trap 'rm -rf /run/udev/data' EXIT
	system=$(make_disk 4M)
	mkfs.ext4 -q -U $uuid "$system"
	mount_at "$THRESHER_ROOT/usr" "$system" -o ro
	known_as "$system" $uuid
	create 4M

	drive copy "$system" vol
	known_as $VOLUME $uuid
	thresher deactivate vol
	assert_fails "" grep $uuid "$ETC/vol.volume"
	thresher remove vol --yes
	exits $USAGE "which holds the root file system" thresher create vol "$master" "$pool"
}

test_a_partition_leaves_another_volume_its_name() {
	create_partitioned
	thresher deactivate vol
	create_blank vol2
	thresher deactivate vol2
	exits 0 "another volume has that name" thresher activate vol
	thresher activate vol2
	assert_status vol2 state ok
}

test_a_filter_in_lvmlocal_is_not_replaced() {
	local own='devices { filter = [ "r|sdz|" ] }'

	cp /etc/lvm/lvmlocal.conf saved
	trap 'cp saved /etc/lvm/lvmlocal.conf; rm -f /etc/thresher/vol.*' EXIT
	unset THRESHER_ROOT
	echo "$own" >/etc/lvm/lvmlocal.conf
	create
	assert_eq "$(</etc/lvm/lvmlocal.conf)" "$own"
	echo "# $own" >/etc/lvm/lvmlocal.conf
	thresher update-boot
	grep -q '^devices.*/dev/thresher/' /etc/lvm/lvmlocal.conf
}

# encrypted NAME
encrypted() {
	map "$1" "0 $((16 * MIB)) crypt aes-xts-plain64 $(printf '%064d' 1) 0 $(make_disk 16M) 0" \
		--uuid "CRYPT-PLAIN-$1"
}

test_a_pool_in_the_clear_under_an_encrypted_master_is_pointed_out() {
	local output

	modprobe dm-crypt
	encrypted master
	encrypted pool
	output=$(thresher create vol /dev/mapper/master /dev/mapper/pool --force 2>&1)
	[[ $output != *"in the clear"* ]] || fail "$output"
	pool=$(make_disk 16M)
	exits 0 "the pool device $pool is not" thresher extend vol "$pool"
	thresher remove vol --yes
	exits 0 "in the clear" thresher create vol /dev/mapper/master "$pool"
}

test_status_looks_for_the_module_in_the_newest_kernel() {
	local modules=$THRESHER_ROOT/lib/modules/6.10.0-1

	create
	mkdir -p "$THRESHER_ROOT/boot" "$modules/updates"
	touch "$THRESHER_ROOT"/boot/vmlinuz-6.{9,10}.0-1 "$modules/updates/dm-thresher.ko.xz"
	exits 0 "6.10.0-1, has no dm-thresher module" thresher status
	exits 0 "stays down: the next kernel" thresher status vol
	echo 'updates/dm-thresher.ko.xz: kernel/drivers/md/dm-mod.ko' >"$modules/modules.dep"
	exits 0 "comes up" thresher status vol
}
