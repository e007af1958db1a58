# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# Steps with masters that are more than a file system:
#   group    an md mirror that is an LVM physical volume, with vg/lv
#   disk     a whole disk, with a file system and a physical volume, with inner/lv
#   origin   a logical volume, with an LVM snapshot and a stranger of the same label

readonly DISKS=/dev/disk/by-id/virtio ARRAY=/dev/md/mirror
readonly PART_UUID=11111111-1111-1111-1111-111111111111
readonly ORIGIN_UUID=22222222-2222-4222-8222-222222222222

# make_group GROUP LV DEVICE [MKFS_OPTION...]
make_group() {
	mkdir -p /run/files
	echo original >/run/files/file
	vgcreate "$1" "$3"
	lvcreate --yes --name "$2" --size 12M "$1"
	mkfs.ext4 -q -d /run/files "${@:4}" "/dev/$1/$2"
}

# add_mount SOURCE NAME
add_mount() {
	mkdir -p "/mnt/$2"
	echo "$1 /mnt/$2 ext4 defaults 0 2" >>/etc/fstab
}

# rests_on DEVICE VOLUME
rests_on() {
	lsblk -rsno name "$1" | grep -x "$2"
}

a_physical_volume_on_md_becomes_a_master() {
	mdadm --create $ARRAY --run --level 1 --raid-devices 2 --assume-clean $DISKS-leg{0,1}
	udevadm settle
	make_group vg lv $ARRAY
	refuses 'in use by /dev/mapper/vg-lv' thresher create group $ARRAY $DISKS-pools-part2
	vgchange -an vg
	says 'keep their names' thresher create group $ARRAY $DISKS-pools-part2 --mode row
	vgchange -ay vg
	rests_on /dev/vg/lv group
	add_mount /dev/vg/lv group
	mount /mnt/group
}

a_disk_with_partitions_becomes_a_master() {
	make_group inner lv $DISKS-parted-part2
	vgchange -an inner
	add_mount PARTUUID=$PART_UUID part
	add_mount /dev/inner/lv inner
	says 'For /etc/fstab: /dev/mapper/disk1 ' \
		thresher create disk $DISKS-parted $DISKS-pools-part3 --mode row
	vgchange -ay inner
	mount -a
	mounted /mnt/part /dev/mapper/disk1 original
	rests_on /dev/inner/lv disk
}

make_origin() {
	make_group plain origin $DISKS-plain -U $ORIGIN_UUID -L origin
}

# LVM starts a snapshot together with its origin, and so before the volume.
mount_origin_beside_a_snapshot() {
	lvcreate --snapshot --name copy --size 8M plain/origin
	add_mount UUID=$ORIGIN_UUID origin
	mount /mnt/origin
	mounted /mnt/origin /dev/mapper/origin original
	[[ $(udevadm info -q symlink /dev/plain/copy) != *by-@(uuid|label)* ]]
}

a_logical_volume_becomes_a_master() {
	make_origin
	thresher create origin /dev/plain/origin $DISKS-pools-part4
	mount_origin_beside_a_snapshot
}

no_partition_of_a_shadow_gets_a_name() {
	local part parts=0

	kpartx -as "$(thresher open --writable "$(thresher snapshot disk --name shadow)")"
	udevadm settle
	for part in /dev/mapper/disk@shadow?*; do
		[[ $(udevadm info -q symlink "$part") != *@(by-uuid|by-partuuid|lvm-pv-uuid)* ]]
		parts=$((parts + 1))
	done
	((parts == 2))
	# LVM changes no group of which it sees a physical volume twice.
	lvchange --addtag tried inner/lv
	kpartx -d /dev/mapper/disk@shadow
	thresher close disk@shadow
}

# The last of them are made by the unmounts of the shutdown.
writes_to_the_stacks_are_pending() {
	local name

	for name in group disk; do
		thresher set $name cleaner=off
	done
	thresher snapshot group disk origin --name before
	echo changed | tee /mnt/{group,part,inner,origin}/file
	sync
	thresher status group disk -bo pending --noheadings | grep -x ' *0' && false
	systemctl start blk-availability.service
	systemctl is-active thresher-drain.service
}

the_stacks_come_up_on_their_volumes() {
	mounted /mnt/group /dev/vg/lv changed
	rests_on /dev/vg/lv group
	mounted /mnt/part /dev/mapper/disk1 changed
	mounted /mnt/inner /dev/inner/lv changed
	rests_on /dev/inner/lv disk
	mounted /mnt/origin /dev/mapper/origin changed
	same /dev/disk/by-label/origin /dev/mapper/origin
	test ! -e $DISKS-parted-part1
	dmsetup ls | grep guard && false
	[[ $(thresher status group -o mode --noheadings) == row ]]
	lvextend --size +4M vg/lv
}

the_stacks_are_handed_back() {
	umount /mnt/{group,part,inner,origin}
	refuses 'in use by /dev/mapper/inner-lv' thresher deactivate disk
	vgchange -an vg inner
	thresher deactivate group
	[[ $(pvs --noheadings -o pv_name --select vg_name=vg) == *' /dev/md'* ]]
	thresher remove group --yes
	thresher remove disk --yes
	thresher remove origin --yes
	udevadm settle
	vgchange -ay vg
	mount /mnt/group
	mount /mnt/part
	mounted /mnt/group /dev/vg/lv changed
	mounted /mnt/part $DISKS-parted-part1 changed
}
