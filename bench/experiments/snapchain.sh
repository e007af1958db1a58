# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2154 # bench/measure sets the variables
# SnapChain's experiment: 10 MB written under 4 and 8 snapshots, and read from the oldest.
# profiles: capped

measure() {
	local count stack id

	for count in 4 8; do
		for stack in $(chosen_stacks "${PEERS[@]}" cow); do
			create "$stack" $((64 * MIB))
			for ((id = 1; id <= count; id++)); do
				snapshot $id
			done
			job sequential --size=10m --runtime=0 --end_fsync=1
			settle
			record "write, $count snapshots" "$stack" "$rate" "pool_mib=$(used)/$MIB"
			open_shadow 1
			job read-whole --filename="$SHADOW" --size=10m
			record "read, $count snapshots" "$stack" "$rate"
		done
	done
}
