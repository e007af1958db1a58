# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# Steps in which the pool's disk of the mounted volume "data" is pulled out.

readonly VIRTIO_BLK=/sys/bus/virtio/drivers/virtio_blk

data_has() {
	[[ $(thresher status data -o "$1" --noheadings | xargs) == "$2" ]]
}

# Prints the name by which the disk can be plugged in again.
pull_the_pool() {
	local disk

	disk=$(thresher status data -o devices --noheadings)
	basename "$(realpath "/sys/class/block/${disk##*/}/device")" | tee $VIRTIO_BLK/unbind
}

# write_through_the_outage COUNT
write_through_the_outage() {
	thresher snapshot data --name "outage-$1"
	slot=$(pull_the_pool)
	echo "outage $1" >/srv/notes
	sync -f /srv
	data_has outage bypassed
	eventually grep -x "outages = $1" /etc/thresher/data.volume
}

a_pool_that_returns_as_another_disk_is_taken_back() {
	thresher set data failure_timeout=1
	write_through_the_outage 1
	echo "$slot" >$VIRTIO_BLK/bind
	eventually data_has state ok
	mounted /srv /dev/mapper/data original
}

the_pool_is_away_at_a_power_cut() {
	write_through_the_outage 2
}

the_volume_comes_up_after_its_outage() {
	mounted /srv /dev/mapper/data original
	[[ $(</srv/notes) == 'outage 2' ]]
	data_has outages 2
	grep outages /etc/thresher/data.volume && false
	refuses 'Input/output error' md5sum "$(thresher open data@outage-2)"
	thresher close data@outage-2
}
