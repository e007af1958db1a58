# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2154 # bench/measure sets the variables
# Lazy snapshots under sparse updates: the space for 100 of them, and the time to
# read one, whole and packed.
# profiles: capped

# update MIB ROUNDS PLACE ORDER: see sparse.py.
update() {
	create cow $(($1 * MIB))
	tell set diff_window 1000
	python3 bench/sparse.py bench "$@"
	settle
}

space() {
	local whole window

	update 2 100 "$1" sequential
	whole=$(used)
	for window in 4 0; do
		tell set diff_window $window
		settle
		record "space, $1 64 bytes" "diff_window $window" "times_smaller=$whole/$(used)"
	done
}

# reading MIB ORDER
reading() {
	local form

	update "$1" 2 same "$2"
	for form in whole packed; do
		open_shadow 2
		job read-whole --filename="$SHADOW"
		record "read, written in $2 order" $form "$rate" "${cost[@]}"
		dmsetup remove "${SHADOW##*/}"
		tell set diff_window 0
		settle
	done
}

measure() {
	space same
	space moving
	reading 128 sequential
	reading 16 random
}
