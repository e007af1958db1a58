# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# The jobs. Unless one is time_based, it writes no block twice.

declare -rA JOBS=(
	[random-32]='--rw=randwrite --iodepth=32'
	[random-1]='--rw=randwrite'
	[random-fsync]='--rw=randwrite --fsync=1'
	[sequential]='--rw=write --bs=1m --iodepth=4'
	[random-large]='--rw=randwrite --bs=1m --iodepth=4'
	[rewrite]='--rw=randwrite --iodepth=32 --size=16m --time_based'
	[mixed]='--rw=randrw --iodepth=32'
	[read-random]='--rw=randread --iodepth=32 --time_based'
	[read-sequential]='--rw=read --bs=1m --iodepth=4 --time_based'
	[read-whole]='--rw=read --bs=1m --iodepth=4 --runtime=0'
)

# Print the KiB moved, the flushes and the requests so far, of both disks together.
# The kernel counts a flush as a write too.
counters() {
	awk '{ kib += ($3 + $7) / 2; flushes += $16; requests += $1 + $5 }
		END { printf "%.0f %.0f %.0f\n", kib, flushes, requests }' \
		"/sys/block/${MASTER##*/}/stat" "/sys/block/${POOL##*/}/stat"
}

# moved_since KIB: by the counters.
moved_since() {
	local now

	read -r now _ < <(counters)
	echo $((now - $1))
}

# run_fio ARG...: sums up its jobs, and leaves the words for record() in $rate, $cost
# and $latency. The KiB that it wrote are in $written, with those read in $asked, its
# time in $milliseconds, and the counter before in $before.
# shellcheck disable=SC2034 # for the experiments
run_fio() {
	local flushes requests after flushed requested writes p99 longest

	read -r before flushes requests < <(counters)
	fio --output-format=terse --eta=never --output=/run/fio --thread --direct=1 \
		--ioengine=libaio --lat_percentiles=1 --percentile_list=99 --randseed=$RANDOM "$@"
	read -r after flushed requested < <(counters)
	read -r asked written milliseconds writes p99 longest < <(awk -F ';' '$1 == 3 {
			kib += $6 + $47; written += $47; time += $9 > $50 ? $9 : $50
			writes += $49 * $50 / 1000; sub(/.*=/, "", $59); p99 = $59; longest = $80
		} END {
			printf "%.0f %.0f %.0f %.0f %d %d\n", kib, written, time, writes, p99, longest
		}' /run/fio)

	rate=rate=$((asked * 1000))/$((milliseconds * 1024))
	latency=("p99_ms=$p99/1000" "longest_ms=$longest/1000")
	cost=("bytes_per_byte=$((after - before))/$asked")
	((writes == 0)) || cost+=("flushes_per_write=$((flushed - flushes))/$writes"
		"requests_per_write=$((requested - requests))/$writes")
}

# run_job JOB [FIO_OPTION...]: on the volume, unless an option names another file.
run_job() {
	local options

	read -ra options <<<"${JOBS[$1]}"
	[[ $* == *--filename* ]] || options+=("--filename=$VOLUME")
	run_fio --name="$1" --bs=4k --runtime="$THRESHER_SECONDS" "${options[@]}" "${@:2}"
}

# job JOB [FIO_OPTION...]: the same, under the profile's cap.
job() {
	capped run_job "$@"
}

# overwrite SIZE: the start of the volume.
overwrite() {
	run_job sequential --size="$1" --runtime=0 --refill_buffers
}
