# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2154 # bench/measure sets the variables
# First writes at depth 32 by the number of snapshots, and the time to take one more.
# profiles: capped uncapped

take_twenty() {
	printf 'message bench snapshot%.0s\n' {1..20} | drive >/dev/null
}

measure() {
	local few=(1 8) counts=(1 8 10 1000 10000) stack count id

	[[ $PROFILE == capped ]] || { few=(1); counts=(1 1000); }

	create linear
	job random-32
	record random-32 linear "$rate"

	for stack in $(chosen_stacks "${PEERS[@]}"); do
		for count in "${few[@]}"; do
			create "$stack"
			for ((id = 1; id <= count; id++)); do
				snapshot $id
			done
			job random-32
			record random-32 "$stack, $count" "$rate" "${cost[@]}"
		done
	done

	[[ $(chosen_stacks cow) ]] || return 0
	for count in "${counts[@]}"; do
		create cow
		make_history $((count - 1)) 1 8
		snapshot "$count"
		job random-32
		stopwatch take_twenty
		record random-32 "cow, $count" "$rate" "${cost[@]}" "snapshot_ms=$took/20000"
	done
}
