# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# tests/race: I/O, shadows and every message, with the ground moving under them.
# guest: --cpus 2 --disk size=2M

. tests/guest/fixture.sh

# run_race KIND ROUNDS
run_race() {
	race "$1" "$(seed)" "$(scaled "$2")" "$(make_disk 1M)" "$(make_disk 64M)" "$(make_disk 32M)"
}

# kernels: 6.12 debug

test_suspend_reload_forced_removal_and_unload() {
	run_race tables 60
}

# kernels: debug

test_disks_that_come_and_go() {
	modprobe dm-flakey
	run_race disks 36
}
