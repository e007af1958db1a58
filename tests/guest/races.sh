# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# tests/race: I/O, shadows and every message, with the ground moving under them.
# guest: --cpus 2

. tests/guest/fixture.sh

# run_race KIND ROUNDS
run_race() {
	local cold

	pool=$(make_disk 64M)
	cold=$(make_disk 32M)
	echo "$pool $cold" >>pools
	race "$1" "$(seed)" "$(scaled "$2")" "$(make_disk 1M)" "$pool" "$cold"
}

test_suspend_reload_forced_removal_and_unload() {
	run_race tables 60
}

test_disks_that_come_and_go() {
	modprobe dm-flakey
	run_race disks 36
}
