# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2154 # bench/measure sets the variables
# A burst ten times as long as row_limit.
# profiles: capped

measure() {
	local stack

	for stack in $(chosen_stacks "${MODES[@]}"); do
		create "$stack"
		tell set row_limit $((1 * MIB))
		snapshot 1
		job random-32 --io_size=10m --runtime=0
		record random-32 "$stack" "$rate"

		create "$stack"
		tell set row_limit $((8 * MIB))
		snapshot 1
		job sequential --io_size=80m --runtime=0
		record sequential "$stack" "$rate"
	done
}
