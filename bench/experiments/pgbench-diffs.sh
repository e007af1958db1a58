# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2154 # bench/measure sets the variables
# The space for lazy snapshots of PostgreSQL under pgbench, taken every second.
# One run, since nothing is timed.
# profiles: uncapped
# needs: database

. bench/postgres.sh

measure() {
	local whole

	((repeat == 1)) || return 0
	create cow
	tell set diff_window 1000
	start_database
	rotate 1 1000 lazy
	run_pgbench $((10 * THRESHER_SECONDS))
	stop_rotating
	stop_database
	settle
	whole=$(used)
	tell set diff_window 0
	settle
	record space 'diff_window 0' "snapshots=$(status snapshots)" "whole_mib=$whole/$MIB" \
		"times_smaller=$whole/$(used)"
}
