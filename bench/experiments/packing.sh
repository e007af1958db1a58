# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2154 # bench/measure sets the variables
# What packing in the background costs first writes that run flat out.
# profiles: capped

measure() {
	local window

	for window in 1000 0; do
		whole_lazy_history cow
		tell set diff_window $window
		job random-32 --offset=128m --runtime=$((3 * THRESHER_SECONDS))
		record 'cow, random-32' "diff_window $window" "$rate" "packed_kib=$(status packed_sectors)/2"
	done
}
