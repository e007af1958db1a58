# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2154 # bench/measure sets the variables
# PostgreSQL on ext4 under pgbench, with a snapshot every 5 s of which 2 are kept.
# profiles: capped uncapped
# needs: database

. bench/postgres.sh

measure() {
	local stack

	# The closest pair runs back to back.
	for stack in $(chosen_stacks linear auto cow "${PEERS[@]}"); do
		create "$stack"
		start_database
		rotate 5 2
		capped run_pgbench $((6 * THRESHER_SECONDS))
		stop_rotating
		stop_database
		if [[ $stack == auto ]]; then
			tell drain
			cost+=("after_drain=$(moved_since "$before")/$transactions")
		fi
		record 'transactions a second' "$stack" "$rate" "${cost[@]}"
	done
}
