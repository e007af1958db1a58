# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2154 # bench/measure sets the variables
# Three ranks against one. Each third of the volume owes its captures to another
# rank, which is the worst case for random writes.
# profiles: capped

# compare STACK JOB...
compare() {
	local ranks rank name

	for ranks in '1 1 1' '3 2 1'; do
		read -ra rank <<<"$ranks"
		for name in $(chosen_jobs "${@:2}"); do
			create "$1" $((144 * MIB))
			drive >/dev/null <<-EOF
				message bench snapshot rank ${rank[0]}
				write bench 1 0 $((48 * MIB))
				message bench snapshot rank ${rank[1]}
				write bench 2 $((48 * MIB)) $((48 * MIB))
				message bench snapshot rank ${rank[2]}
				message bench settle
			EOF
			job "$name"
			record "$1, $name" "ranks $ranks" "$rate" "${cost[@]}"
		done
	done
}

measure() {
	[[ -z $(chosen_stacks cow) ]] || compare cow random-32 random-1 random-large
	[[ -z $(chosen_stacks auto) ]] || compare auto random-32
}
