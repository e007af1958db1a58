# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# The tests of tests/power/run. They are written as those of tests/guest, but
# clean up after themselves, and have little more than busybox.

. tests/power/lib.sh

readonly SWAP=/dev/vdb POWER=/sys/power TRACING=/sys/kernel/tracing
# The disks of the volume that the second boot uses before it resumes.
readonly MOVED=(/dev/vdd /dev/vde)
# And of the one whose master it writes.
readonly BARE=(/dev/vdg /dev/vdh)

# Stops short of the firmware, and needs no alarm that a slow host could miss.
suspend() {
	echo 1 >/sys/module/suspend/parameters/pm_test_delay
	echo platform >$POWER/pm_test
	echo mem >$POWER/state
}

# hibernate MODE
hibernate() {
	echo none >$POWER/pm_test
	echo "$1" >$POWER/disk
	echo disk >$POWER/state
}

name_resume_device() {
	local number

	number=$(stat -L -c '0x%t 0x%T' "$1")
	printf '%d:%d\n' "${number% *}" "${number#* }" >$POWER/resume
}

# swap_for_image DEVICE
swap_for_image() {
	mkswap "$1" >/dev/null
	swapon "$1"
	name_resume_device "$1"
}

# small_volume NAME MIB POOL_MIB: with a snapshot of stamp 1 at its start.
small_volume() {
	slice $SLICES "$1-master:$2" "$1-pool:$3"
	activate "$1" cow
	printf '%s\n' "write $1 1 0 $MIB" "message $1 snapshot" | drive >/dev/null
}

# Between the first device's suspend and the last one's resume.
bios_while_suspended() {
	awk '/dpm_suspend\[[0-9]+\] begin/ { asleep = 1 }
		/dpm_resume\[[0-9]+\] end/ { asleep = 0; woke = 1 }
		asleep && /block_bio/ && count++ < 5
		END { if (!woke) print "the trace shows no sleep" }' $TRACING/trace
}

test_suspend_to_ram() {
	local events=("$TRACING"/events/{power/suspend_resume,block/block_bio_{queue,complete}}/enable)

	make_busy_volumes 0
	echo 8192 >$TRACING/buffer_size_kb
	echo 1 | tee "${events[@]}" >/dev/null
	start_work
	suspend
	echo 0 | tee "${events[@]}" >/dev/null
	assert_silent bios_while_suspended
	echo 4 >$TRACING/buffer_size_kb
	check_work
	tear_down
}

is_full() {
	[[ $(status_of "$1" state) == full ]]
}

test_starving_writes() {
	small_volume full 16 8
	message full set on_full queue
	message full set full_timeout 600
	drive write full-master 1
	in_background drive write full 2
	eventually is_full full
	assert_refused "writes wait for space" suspend
	message full delete 1
	wait "${waiters[0]}"
	suspend
	drive check full 2
	tear_down
}

# A scrub's read does not end, and nothing else waits for that.
test_silent_disk() {
	set_delays 0 0
	dmsetup mknodes slow
	slice $SLICES scrub-master:8 scrub-pool:64
	slice /dev/mapper/slow scrub-spare:64
	make_scrub cow
	set_delays 1000 0
	start_scrub
	dmsetup suspend --nolockfs slow
	sleep 2
	assert_refused "a disk does not answer" suspend
	set_delays 0 0
	suspend
	check_scrub
	tear_down
}

test_image_on_a_volume() {
	small_volume image 600 64
	swap_for_image /dev/mapper/image
	assert_refused "the image must not be on a volume" hibernate reboot
	swapoff /dev/mapper/image
	printf '%s\n' "write image 2 0 $MIB" "check image 2 0 $MIB" "shadow image 1 1 0 $MIB" | drive
	tear_down
}

# The image gets through in the end, and the pool has then moved on from it.
test_image_under_crypt() {
	small_volume image 600 700
	dmsetup create crypt --table "0 $((600 * MIB)) crypt cipher_null-ecb - 0 /dev/mapper/image 0"
	swap_for_image /dev/mapper/crypt
	hibernate test_resume
	assert_status image state pool_failed
	swapoff /dev/mapper/crypt
	dmsetup remove crypt image
	activate image cow
	dmsetup mknodes image
	drive shadow image 1 1 0 $MIB
	tear_down
}

# To make the image small, the kernel swaps out: first to a volume with a snapshot.
swap_on_a_volume() {
	small_volume swap 8 64
	mkswap /dev/mapper/swap >/dev/null
	swapon /dev/mapper/swap
	echo 0 >$POWER/image_size
	# Writing the image must take long enough for a job to do harm meanwhile.
	dmsetup create slow-swap --table "0 $(sectors $SWAP) delay $SWAP 0 0 $SWAP 0 60"
	swap_for_image /dev/mapper/slow-swap
}

check_swap() {
	(($(status_of swap captured_sectors) > MIB)) || fail "nothing was swapped to the volume"
	swapoff /dev/mapper/{swap,slow-swap}
	drive shadow swap 1 1 0 $MIB
}

test_test_resume() {
	make_busy_volumes 1
	swap_on_a_volume
	start_work
	hibernate test_resume
	check_work
	check_swap
	tear_down
}

moved_volume() {
	volume_on moved auto "${MOVED[@]}"
}

test_power_off() {
	moved_volume
	drive >/dev/null <<-EOF
		message moved set cleaner off
		write moved 1
		message moved snapshot
		write moved 2 0 $MIB
		load old $((4 * MIB)) thresher-shadow /dev/mapper/moved 1
		check old 1
	EOF
	dmsetup reload moved --table "$(dmsetup table moved)"
	create_volume bare "${BARE[@]}" 8 mode row
	printf '%s\n' 'message bare set cleaner off' 'message bare snapshot' 'write bare 2 0 16' |
		drive >/dev/null
	make_busy_volumes 2
	swap_on_a_volume
	start_work
	# The verdict of the first boot. The second fails if it finds no image.
	echo "guest: exit status 0" >/dev/kmsg
	hibernate platform
	check_work
	check_swap
	check_moved
	check_bare
	tear_down
}

# Finds one volume as after a crash, and goes on with it.
second_boot() {
	moved_volume
	drive >/dev/null <<-EOF
		check moved 2 0 $MIB
		check moved 1 $MIB $((3 * MIB))
		shadow moved 1 1
		write moved 3
		message moved snapshot
		message moved drain
		write moved 4
	EOF

	drive write "${BARE[0]}" 9 0 8

	# The kernel takes the image's signature away as it looks at it.
	dd if=$SWAP of="$T/header" bs=4k count=1 iflag=direct status=none
	name_resume_device $SWAP || true
	[[ $(dmesg) == *"the volume is active already"* ]] || fail "the resume was not refused"
	dmsetup remove moved
	dd if="$T/header" of=$SWAP oflag=direct bs=4k status=none
	name_resume_device $SWAP
	fail "there was no image to resume"
}

check_moved() {
	assert_status moved state pool_failed
	assert_fails "Input/output error" drive write moved 5 0 8
	assert_fails "Input/output error" drive check moved 1 $MIB 8
	assert_fails "Input/output error" drive check old 1 $MIB 8
	assert_refused "the pool is not open" message moved abandon
	# A table that was loaded before the hibernation, and one after.
	assert_refused "another boot has used the pool" dmsetup resume moved
	assert_refused "another boot has used the pool" \
		dmsetup reload moved --table "$(dmsetup table moved)"
	dmsetup remove old moved
	moved_volume
	printf '%s\n' 'check moved 4' 'shadow moved 1 1' 'shadow moved 2 3' | drive
}

check_bare() {
	assert_status bare state pool_failed
	assert_fails "Input/output error" drive write bare 5 80 8
	assert_refused "remove the volume" \
		dmsetup reload bare --table "$(volume_table "${BARE[@]}" 8 keep_master)"
	dmsetup remove bare
	assert_refused "has changed" create_volume bare "${BARE[@]}"
	drive check "${BARE[0]}" 9 0 8
}
