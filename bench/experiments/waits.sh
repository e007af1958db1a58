# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2154 # bench/measure sets the variables
# The longest wait of first writes at 150 a second, beside work that has no bound.
# profiles: capped

paced() {
	job random-1 --iodepth=4 --rate_iops=150 --runtime=$((2 * THRESHER_SECONDS))
}

# Of 384 MiB, which takes a hundred times as long as the writes take to reach row_limit.
beside_a_restore() {
	create "$1"
	snapshot 1
	overwrite 384m
	settle
	tell set row_limit 256
	tell set cleaner off
	tell restore 1
	paced
	record "$1" 'a restore' "${latency[@]}"
}

# The deleted snapshot outranks the one before it, so the index is asked for each entry.
beside_a_sweep() {
	create "$1"
	snapshot 1
	snapshot 2 rank 2
	overwrite 384m
	snapshot 3
	settle
	{ sleep 1 && tell delete 2; } &
	paced
	wait $!
	record "$1" 'a sweep' "${latency[@]}"
}

# Changing this setting takes one.
take_checkpoints() {
	until [[ -e /run/enough ]]; do
		tell set failure_timeout 1
		sleep 0.5
	done
}

beside_checkpoints() {
	create "$1"
	snapshot 1
	rm -f /run/enough
	take_checkpoints &
	paced
	touch /run/enough
	wait $!
	record "$1" checkpoints "${latency[@]}"
}

measure() {
	local stack

	for stack in $(chosen_stacks cow auto); do
		beside_a_restore "$stack"
		beside_a_sweep "$stack"
		beside_checkpoints "$stack"
	done
}
