# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2154 # bench/measure sets the variables
# A sequential read of the volume after a long random history, drained: 8 snapshots
# of 64 MiB, with 2,000 random writes after each.
# profiles: capped

measure() {
	local stack id

	for stack in $(chosen_stacks linear dm-thin auto); do
		create "$stack" $((64 * MIB))
		for ((id = 1; id <= 8; id++)); do
			snapshot $id
			run_job random-32 --number_ios=2000
		done
		settle
		job read-sequential
		record read-sequential "$stack" "$rate"
	done
}
