# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2154 # bench/measure sets the variables
# cow against row by chunk size: 4 KiB random writes, a 50/50 mix, and PostMark on
# ext4 with 50 files and 100 transactions. That is mounted with "sync", or its files
# would die in the page cache. Efficiency is what was written over the live data in
# the pool; what the pool uses also has metadata, unfilled segments and old redirects.
# profiles: capped

postmark_and_unmount() {
	postmark >/dev/null <<-EOF
		set location /mnt
		set number 50
		set transactions 100
		set buffering false
		set read 4096
		set write 4096
		set seed $((repeat + 42))
		run
	EOF
	umount /mnt
}

# The sectors written to the volume so far.
volume_written() {
	awk '{ print $7 }' "/sys/dev/block/$(stat -L -c %Hr:%Lr "$VOLUME")/stat"
}

# weigh SECTORS_WRITTEN: leaves the words for record() in $space.
weigh() {
	space=("efficiency=$1/$(status live_sectors)" "pool_mib=$(used)/$MIB")
}

# compare STACK CHUNK_SECTORS
compare() {
	local label="$1, $(($2 * 512)) bytes" name start

	for name in $(chosen_jobs random-32 mixed); do
		create "$1" $((256 * MIB)) "$2"
		snapshot 1
		job "$name" --offset=128m --runtime=$(((THRESHER_SECONDS + 1) / 2))
		weigh $((written * 2))
		record "$name" "$label" "$rate" "${space[@]}"
	done

	# Apart from the rest, since it leaves zeroes in the master.
	create "$1" $((128 * MIB)) "$2"
	mkfs.ext4 -q -F -b 4096 -E nodiscard,lazy_itable_init=0 "$VOLUME"
	mount -o sync "$VOLUME" /mnt
	snapshot 1
	start=$(volume_written)
	timed postmark_and_unmount
	weigh $(($(volume_written) - start))
	record postmark "$label" "rate=100000000/$took" "${space[@]}"
}

measure() {
	local size stack

	for size in 8 1 16 32 128; do
		for stack in $(chosen_stacks cow row); do
			compare "$stack" $size
		done
	done
}
