# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2154 # bench/measure sets the variables
# A burst ten times as long as row_limit. drained_rate counts the time that it then
# takes to drain the last tenth too.
# profiles: capped

# burst STACK JOB LIMIT_MIB
burst() {
	local drained=()

	create "$1"
	[[ $kind != thresher ]] || tell set row_limit $(($3 * MIB))
	snapshot 1
	job "$2" --io_size=$((10 * $3))m --runtime=0
	if [[ $1 == row || $1 == auto ]]; then
		timed tell drain
		drained=("drained_rate=$((10000 * $3))/$((milliseconds + took / 1000))")
	fi
	record "$2" "$1" "$rate" "${drained[@]}"
}

measure() {
	local -A limit=([random-32]=1 [sequential]=8)
	local name stack

	for name in $(chosen_jobs random-32 sequential); do
		for stack in $(chosen_stacks linear dm-thin "${MODES[@]}"); do
			burst "$stack" "$name" "${limit[$name]}"
		done
	done
}
