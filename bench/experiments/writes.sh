# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2154 # bench/measure sets the variables
# First writes after a snapshot, to a full volume of 512 MiB.
# profiles: capped uncapped

measure() {
	local name stack

	for name in $(chosen_jobs random-32 random-1 random-fsync sequential); do
		for stack in $(chosen_stacks linear "${PEERS[@]}" "${MODES[@]}"); do
			create "$stack"
			snapshot 1
			job "$name"
			# The capped run has the least to merge, so its deferred cost is the largest.
			if [[ $PROFILE == capped && ($stack == row || $stack == auto) ]]; then
				tell drain
				cost+=("after_drain=$(moved_since "$before")/$written")
			fi
			record "$name" "$stack" "$rate" "${cost[@]}"
		done
	done
}
