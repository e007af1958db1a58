# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2154 # bench/measure sets the variables
# Pool space for 8 snapshots of 512 MiB, with 8 MiB written after each.
# One run, since nothing is timed.
# profiles: uncapped

measure() {
	local name stack id

	((repeat == 1)) || return 0
	for name in $(chosen_jobs random-32 sequential); do
		for stack in $(chosen_stacks "${PEERS[@]}" cow); do
			create "$stack"
			for ((id = 1; id <= 8; id++)); do
				snapshot $id
				run_job "$name" --io_size=8m --runtime=0 --offset=$((id * 8))m
			done
			settle
			record "$name" "$stack" "mib=$(used)/$MIB"
		done
	done
}
