# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# Steps that only the long variant has. Here update-initramfs really runs.

# in_initramfs FILE
in_initramfs() {
	lsinitramfs "/boot/initrd.img-$(uname -r)" | grep -x "$1"
}

the_first_release_makes_volumes() {
	dpkg -i /root/release/*.deb
	modinfo -F depends /root/release/dm-thresher.ko | tr , ' ' | xargs modprobe -a
	insmod /root/release/dm-thresher.ko
	thresher create home "$MASTER" "$POOL" --mode row
	echo "UUID=$HOME_UUID /home ext4 defaults 0 2" >/etc/fstab

	make_group inner lv "$DISKS-parted-part2"
	vgchange -an inner
	thresher create disk "$DISKS-parted" "$DISKS-pools-part3" --mode row
	kpartx -as /dev/mapper/disk
	add_mount /dev/mapper/disk1 part
	mount -a
	thresher set home cleaner=off
	thresher snapshot home --name released
	echo changed >/home/file
	sync
}

an_upgrade_keeps_them_mounted() {
	dpkg -i /root/dm-thresher-tools_*.deb
	mounted /home /dev/mapper/home changed
	mounted /mnt/part /dev/mapper/disk1 original
	in_initramfs etc/thresher/disk.volume
	grep -x "content_uuid = $HOME_UUID" /etc/thresher/home.volume
	udevadm settle
	eventually systemctl is-active thresher-drain.service
	vgchange -ay inner
	rests_on /dev/inner/lv disk
	add_mount /dev/inner/lv inner
	mount /mnt/inner
}

the_new_command_works_the_old_module() {
	thresher status home
	refuses 'too old for on_failure' thresher set home on_failure=continue
	thresher send home@released --output /root/released
	thresher snapshot home --name upgraded
	umount /home
	thresher restore home@released --no-check --yes
	mount /home
	mounted /home /dev/mapper/home original
}

the_timer_finishes_a_create_that_was_killed() {
	local create

	make_origin
	setsid thresher create origin /dev/plain/origin "$DISKS-pools-part4" &
	create=$!
	eventually test -e "/boot/initrd.img-$(uname -r).new"
	kill -KILL -- -$create
	in_initramfs etc/thresher/origin.volume && false
	systemctl start thresher-rotate.service
	in_initramfs etc/thresher/origin.volume
	mount_origin_beside_a_snapshot
}

an_old_volume_gets_seals() {
	mounted /home /dev/mapper/home original
	says seal=off thresher set home
	thresher set home seal=on
	thresher settle home
	says '"unsealed_bytes": 0' thresher status home --json
	thresher scrub home
	thresher mount home@upgraded /mnt/upgraded
	[[ $(</mnt/upgraded/file) == changed ]]
}

deactivate_hands_a_guarded_master_back() {
	# The mounts that still wait for their devices.
	systemctl cancel
	thresher deactivate disk
	udevadm trigger --settle --action=change "$DISKS-parted"
	mount -o ro,noload "$DISKS-parted-part1" /mnt/partition
	umount /mnt/partition
	udevadm trigger --settle --action=add "$DISKS-parted"
	test ! -e "$DISKS-parted-part1"
	[[ $(thresher status disk -o guarded --noheadings 2>/dev/null) == true ]]
}

a_volume_is_removed_behind_the_initramfs() {
	sed -i /home/d /etc/fstab
	systemctl daemon-reload
	echo update_initramfs=no >/etc/initramfs-tools/update-initramfs.conf
	thresher remove home --yes
	echo update_initramfs=yes >/etc/initramfs-tools/update-initramfs.conf
	echo "UUID=$HOME_UUID /home ext4 defaults 0 2" >>/etc/fstab
}

an_outdated_guard_goes_by_itself() {
	grep '^home@@guard' /run/initramfs/devices
	mounted /home "$MASTER" original
}

remove_takes_the_record_out_of_the_initramfs() {
	umount /mnt/{group,part,inner,origin}
	vgchange -an vg inner
	thresher remove origin --yes
	in_initramfs etc/thresher/origin.volume && false
	in_initramfs etc/thresher/disk.volume
}

both_packages_go_together_and_leave_the_initramfs() {
	printf '%s deinstall\n' dm-thresher-{dkms,tools} | dpkg --set-selections
	dpkg --remove dm-thresher-dkms
	dpkg --remove dm-thresher-tools
	in_initramfs '.*thresher.*' && false
	udevadm settle
	mount "$DISKS-parted-part1" /mnt/part
	mounted /mnt/part "$DISKS-parted-part1" changed
}
