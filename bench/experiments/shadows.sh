# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2154 # bench/measure sets the variables
# Reading the newest and the oldest of 1,000 snapshots of 128 MiB, with 128 KiB
# written after each, straight after activation.
# profiles: capped uncapped

reactivate() {
	local table

	table=$(dmsetup table bench)
	tests/harness/remove-devices
	dmsetup create bench --table "$table"
}

open_and_read() {
	open_shadow "$1"
	dd if="$SHADOW" of=/dev/null bs=4k count=1 iflag=direct status=none
}

measure() {
	local which name
	local -A id=([newest]=1000 [oldest]=1)

	create cow $((128 * MIB))
	make_history 1000 1 256
	for which in newest oldest; do
		reactivate
		timed open_and_read "${id[$which]}"
		record 'open and read 4 KiB' $which "ms=$took/1000"
		for name in $(chosen_jobs read-whole read-random); do
			reactivate
			open_shadow "${id[$which]}"
			job "$name" --filename="$SHADOW"
			record "$name" $which "$rate" "${cost[@]}"
		done
	done
}
