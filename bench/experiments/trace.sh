# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2154 # bench/measure sets the variables
# A trace, as fast as it goes at depth 8, with a snapshot each of its minutes.
# dm-snapshot keeps only the newest, since it would copy once for each.
# profiles: uncapped
# needs: trace

# replay FIO_OPTION...: the minutes, one job each.
replay() {
	local logs=("$OUT"/minute.*) log args=() id=0

	for log in "${logs[@]}"; do
		args+=(--name="${log##*/}" --stonewall --read_iolog="$log")
		[[ $1 != snapshots ]] || args+=(--exec_prerun="sh /run/next-minute $((++id))")
	done
	run_fio --iodepth=8 --replay_no_stall=1 --replay_redirect="$VOLUME" "${args[@]}"
}

# fio can only run commands, so those ask this shell through a pipe.
serve_snapshots() {
	local id

	while read -r id </run/ask && ((id)); do
		snapshot "$id"
		[[ $stack != dm-snapshot || $id == 1 ]] || delete $((id - 1))
		echo >/run/done
	done
}

measure() {
	local stack filled server

	# One run has over 100,000 requests already.
	((repeat == 1)) || return 0
	mkfifo /run/ask /run/done
	# shellcheck disable=SC2016 # that script's argument
	echo 'echo $1 >/run/ask; read _ </run/done' >/run/next-minute
	cd /run || return

	for stack in $(chosen_stacks linear dm-snapshot cow auto dm-thin); do
		cd "$TOP" && create "$stack"
		cd /run || return
		# So that no first write finds zeroes, or a hole.
		[[ ${filled-} && $stack != dm-thin ]] || replay plain
		filled=1
		serve_snapshots &
		server=$!
		replay snapshots
		echo 0 >/run/ask
		wait $server
		settle
		[[ $stack != auto ]] || cost+=("after_drain=$(moved_since "$before")/$asked")
		[[ $stack == linear || $stack == dm-snapshot ]] || cost+=("pool_mib=$(used)/$MIB")
		record replay "$stack" "$rate" "${cost[@]}"
	done
	cd "$TOP" || return
}
