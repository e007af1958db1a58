# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2154 # bench/measure sets the variables
# The 99th percentile of first writes at 150 a second beside other work, and the
# longest, since one stall delays too few writes to show in a percentile.
# profiles: capped

paced() {
	job random-1 --iodepth=4 --rate_iops=150 --runtime=$((2 * THRESHER_SECONDS))
}

# Every other one, which leaves segments part dead.
delete_slowly() {
	local id

	for ((id = 2; id <= 40 * THRESHER_SECONDS; id += 2)); do
		tell delete $id
		sleep 0.1
	done
}

beside_work() {
	local deleter

	create "$1"
	snapshot 1
	paced
	record "$1" 'nothing else' "${latency[@]}"

	create "$1"
	rotate 0.5 1000
	paced
	stop_rotating
	record "$1" 'taking snapshots' "${latency[@]}"

	create "$1" $((16 * MIB))
	make_history $((40 * THRESHER_SECONDS)) 4 256
	snapshot $((40 * THRESHER_SECONDS + 1))
	settle
	delete_slowly &
	deleter=$!
	paced
	wait $deleter
	record "$1" 'deleting snapshots' "${latency[@]}"

	whole_lazy_history "$1"
	tell set diff_window 0
	paced
	record "$1" packing "${latency[@]}"
}

measure() {
	local stack

	for stack in $(chosen_stacks cow auto); do
		beside_work "$stack"
	done
}
