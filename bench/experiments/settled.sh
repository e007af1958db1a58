# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2154 # bench/measure sets the variables
# Reads, and rewrites that owe nothing.
# profiles: capped uncapped

measure() {
	local name stack

	for stack in $(chosen_stacks linear "${PEERS[@]}" cow auto); do
		create "$stack"
		snapshot 1
		overwrite 16m
		settle
		for name in $(chosen_jobs read-random rewrite); do
			job "$name"
			record "$name" "$stack" "$rate"
		done
	done
}
