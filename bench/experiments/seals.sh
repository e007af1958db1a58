# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2154 # bench/measure sets the variables
# What seals cost on a volume of 512 MiB: first writes with all of it sealed, and
# while it is being sealed, and reading a snapshot straight after activation.
# profiles: capped uncapped

# prepare MODE off|sealed|sealing: with "sealing", the job begins as the sealing does.
prepare() {
	create "$1"
	snapshot 1
	[[ $2 != sealed ]] || tell set seal on
	settle
}

# start_job STATE JOB
start_job() {
	[[ $1 != sealing ]] || tell set seal on
	run_job "$2"
}

measure() {
	local mode name state table

	for mode in $(chosen_stacks cow auto); do
		for name in $(chosen_jobs random-32 random-1 sequential); do
			for state in off sealed sealing; do
				prepare "$mode" $state
				capped start_job $state "$name"
				record "$mode, $name" $state "$rate" "${cost[@]}"
			done
		done
	done
	for state in off sealed; do
		prepare cow $state
		table=$(dmsetup table bench)
		tests/harness/remove-devices
		dmsetup create bench --table "$table"
		open_shadow 1
		job read-sequential --filename="$SHADOW"
		record 'shadow, read-sequential' $state "$rate" "${cost[@]}" \
			"pool_percent=$(($(used) * 100))/$sectors"
	done
}
