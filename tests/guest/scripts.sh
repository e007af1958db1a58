# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# tools/dmsetup-scripts, run as on a rescue system: with busybox and dmsetup.
# kernels: 6.1

# rescue SCRIPT ARG...
rescue() {
	if [[ ! -d $T/bin ]]; then
		mkdir "$T/bin"
		busybox --install -s "$T/bin"
		ln -s "$(command -v dmsetup)" "$T/bin"
	fi
	PATH=$T/bin "$T/bin/sh" "$TOP/tools/dmsetup-scripts/$1" "${@:2}"
}

set_up() {
	master=$(make_disk 4M)
	pool=$(make_disk 128M)
	fill_random "$master"
	assert_eq "$(rescue spcreate vol "$master" "$pool")" /dev/mapper/vol
}

test_life_cycle() {
	local before after id shadow

	set_up
	before=$(checksum "$master")
	id=$(rescue svcreate -r 3 vol daily)
	[[ $(message vol list) == "id=$id name=daily rank=3 "* ]] || fail "$(message vol list)"
	fill_random /dev/mapper/vol
	after=$(checksum /dev/mapper/vol)

	rescue spremove vol
	assert_eq "$(checksum "$master")" "$after" "the bare master"
	rescue spcreate vol "$master" "$pool"

	shadow=$(rescue svopen vol daily)
	assert_eq "$shadow" /dev/mapper/vol@daily
	assert_eq "$(blockdev --getro "$shadow")" 1
	assert_eq "$(checksum "$shadow")" "$before" "the shadow"
	assert_fails "cannot delete snapshot 'daily'" rescue svdelete vol daily
	assert_fails "close its shadows" rescue spremove vol
	rescue svclose "$shadow"

	rescue svdelete /dev/mapper/vol "$id" "$(rescue svcreate -n -l vol)"
	assert_status vol snapshots 0
}

test_spremove_finishes_a_restore_and_outlasts_a_brief_opener() {
	local before

	set_up
	before=$(checksum "$master")
	message vol set cleaner off
	rescue svcreate vol good
	fill_random /dev/mapper/vol
	rescue svrestore vol good
	assert_status vol master incomplete
	# As udev does. It lets go shortly after the drain.
	exec 3</dev/mapper/vol
	{
		until [[ $(status_of vol master) == complete ]]; do
			sleep 0.1
		done
		sleep 1
	} &
	exec 3<&-
	rescue spremove vol
	assert_eq "$(checksum "$master")" "$before" "the bare master"
}

test_spcreate_passes_on_its_arguments() {
	master=$(make_disk 4M)
	ln -s "$master" "a master"
	rescue spcreate -c 128 vol "a master" "$(make_disk 128M)" mode cow
	assert_eq "$(dmsetup table vol | cut -d ' ' -f 2,3,6)" "8192 thresher 128"
	assert_status vol mode cow
}

test_svopen_pages_through_the_list() {
	local name id

	set_up
	for name in a.b a-b ab a; do
		id=$(message vol snapshot name $name)
	done
	# Pages of one line stand in for thousands of snapshots.
	rm bin/dmsetup
	cat >bin/dmsetup <<-EOF
		#!/bin/sh
		[ "\${4-}" = list ] || exec $(command -v dmsetup) "\$@"
		$(command -v dmsetup) "\$@" | head -n 1
	EOF
	chmod +x bin/dmsetup

	rescue svopen vol a by-name
	rescue svopen vol "$id" by-id
	assert_eq "$(dmsetup table by-id)" "$(dmsetup table by-name)"
	assert_fails "has no snapshot 'b'" rescue svopen vol b
	assert_fails "has no snapshot '99'" rescue svopen vol 99
}

test_the_kernel_s_cause_is_shown() {
	local before

	master=$(make_disk 4M)
	pool=$(make_disk 128M)
	echo "somebody's data" >"$pool"
	before=$(head -c 1M "$pool" | md5sum)
	assert_fails "thresher: " rescue spcreate vol "$master" "$pool"
	assert_eq "$(head -c 1M "$pool" | md5sum)" "$before" "the foreign disk"
}

test_bad_arguments_change_nothing() {
	local script name

	set_up
	for script in spcreate spremove svcreate svdelete svopen svclose; do
		assert_fails "Usage: $script" rescue $script
	done
	for name in "" "x rank 8" -x 123 "$(printf %064d 0)x"; do
		assert_fails "bad snapshot name" rescue svcreate vol "$name"
	done
	assert_fails "bad rank" rescue svcreate -r 9 vol
	assert_fails "bad chunk" rescue spcreate -c 3 new "$master" "$pool"
	assert_fails "bad device name" rescue spcreate "a b" "$master" "$pool"
	assert_fails "not a block device" rescue spcreate new /dev/null "$pool"
	assert_fails "same disk" rescue spcreate new "$pool" "$pool"
	assert_fails "already" rescue spcreate vol "$master" "$pool"
	assert_fails "no device 'absent'" rescue svcreate absent
	assert_fails "not a thresher-shadow" rescue svclose vol
	dmsetup create other --table "0 8 error"
	assert_fails "not a thresher device" rescue spremove other
	assert_status vol snapshots 0
}
