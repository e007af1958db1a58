# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2154 # bench/measure sets the variables
# Three ranks against one, at its worst: each capture is as likely to go to any of
# the three regions.
# profiles: capped

measure() {
	local stack ranks rank

	for stack in $(stacks cow auto); do
		for ranks in '1 1 1' '3 2 1'; do
			create "$stack" $((384 * MIB))
			read -ra rank <<<"$ranks"
			snapshot 1 rank "${rank[0]}"
			overwrite 128m
			snapshot 2 rank "${rank[1]}"
			prepare sequential --offset=128m --size=128m --runtime=0
			snapshot 3 rank "${rank[2]}"
			settle
			job random-32 --runtime=$((2 * THRESHER_SECONDS))
			record "$stack, random-32" "ranks $ranks" "$rate" "${cost[@]}"
		done
	done
}
