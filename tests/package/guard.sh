# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# Steps of the boots in which volumes cannot come up.

# unwritten DEVICE...: since the kernel started, by the disks' own counters.
unwritten() {
	local device counters

	for device; do
		device=$(realpath -e "$device")
		read -ra counters <"/sys/class/block/${device##*/}/stat"
		((counters[6] == 0))
	done
}

the_initramfs_guarded_the_masters() {
	local name

	for name in home group disk origin; do
		grep "^$name@@guard" /run/initramfs/devices
	done
	grep -Ex 'home|group|disk.?|origin|(vg|inner)-lv' /run/initramfs/devices && false
	(($(grep -c busy /run/initramfs/mounts) == 2))
}

status_says_that_the_next_boot_has_no_module() {
	mv /lib/modules/*/updates/dkms/dm-thresher.ko /root
	says "$(uname -r), has no dm-thresher module" thresher status
	says '"module_missing_at_boot": true' thresher status --json
}

# With nofail, or the boot would end in the emergency shell.
fstab_names_the_master_too() {
	cp /etc/fstab /root/fstab
	add_mount /dev/vdb path
	add_mount "$MASTER" id
	add_mount LABEL=home label
	add_mount "$DISKS-parted-part1" partition
	sed -i 's/defaults/nofail/' /etc/fstab
	sync
}

fstab_is_as_it_was() {
	cp /root/fstab /etc/fstab
	sync
}

nothing_writes_home() {
	local folder

	for folder in /home /mnt/{path,id,label}; do
		refuses busy mount "$folder"
	done
	refuses 'in use' e2fsck -fy "$MASTER"
	refuses 'in use' mkfs.ext4 -q "$MASTER"
	refuses busy mdadm --create /dev/md9 --run --level 1 --raid-devices 2 "$MASTER" missing
	[[ $(thresher status home -o guarded --noheadings 2>/dev/null) == true ]]
	unwritten "$MASTER"
}

nothing_writes_the_stacks() {
	eventually test -e /dev/plain/copy
	udevadm settle
	mount -a || true
	vgchange -ay
	findmnt -rno target | grep -E '^/(home|srv|mnt)' && false
	dmsetup ls | grep -e -lv && false
	test ! -e /dev/disk/by-label/origin -a ! -e "/dev/disk/by-uuid/$ORIGIN_UUID"
	unwritten /dev/md127 "$DISKS-parted" /dev/plain/{origin,copy}
}

nothing_writes_a_master_without_the_module() {
	eventually systemctl is-failed thresher-activate@group.service
	says 'The module does not load' journalctl -b -u thresher-activate@group.service
	nothing_writes_the_stacks
	nothing_writes_home
}

the_module_comes_back() {
	mv /root/dm-thresher.ko /lib/modules/"$(uname -r)"/updates/dkms
	thresher activate group
	systemctl start mnt-group.mount
	mounted /mnt/group /dev/vg/lv changed
	rests_on /dev/vg/lv group
}

nothing_writes_a_master_without_its_pool() {
	systemctl stop thresher-activate@{home,data}.service
	refuses 'cannot find a pool device' thresher activate home
	nothing_writes_home
	refuses busy mount /srv
	unwritten /dev/vde
}
