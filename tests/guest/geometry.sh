# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2119
# Chunk sizes, sector sizes, and volumes of awkward length.
# kernels: 6.1

. tests/guest/fixture.sh

# write_across CHUNK SECTOR: unaligned, over the first boundary and at the very end.
write_across() {
	local end id

	end=$(sectors $VOLUME)
	id=$(tell snapshot)
	drive <<-EOF
		write vol 2 $2 $(($1 + $2))
		write vol 3 $((end - $2)) $2
		message vol drain
		check vol 1 0 $2
		check vol 2 $2 $(($1 + $2))
		check vol 1 $(($1 + 2 * $2)) $((end - $1 - 3 * $2))
		check vol 3 $((end - $2)) $2
		shadow vol $id 1
	EOF
}

test_every_chunk_size_with_a_partial_last_chunk() {
	local chunk modes=(cow row auto) round=0

	master=$(make_disk $(((2 * MIB + 3) * 512)))
	for chunk in 1 2 4 8 16 32 64 128 256 512 1024 2048; do
		pool=$(make_disk 64M)
		drive write "$master" 1
		activate $chunk mode "${modes[round++ % 3]}"
		write_across $chunk 1
		dmsetup remove vol
	done
}

# kernels: 6.1 6.12

test_mixed_sector_sizes() {
	local sizes

	for sizes in 512:4096 4096:512 4096:4096; do
		# The 512-byte master ends in the middle of one of the pool's sectors.
		master=$(make_disk $((1024 * 1024 + ${sizes%:*})) "${sizes%:*}")
		pool=$(make_disk 64M "${sizes#*:}")
		drive write "$master" 1
		activate 16
		assert_eq "$(queue $VOLUME logical_block_size)" "${sizes%:*}" "the sector, $sizes"
		write_across 16 $((${sizes%:*} / 512))
		dmsetup remove vol
	done
}

test_a_volume_shorter_than_its_master_keeps_off_the_rest() {
	local id

	master=$(make_disk 1M)
	pool=$(make_disk 64M)
	drive write "$master" 1
	dmsetup create vol --table "0 1001 thresher $master $pool 128 2 mode row"
	id=$(tell snapshot)
	drive <<-EOF
		write vol 2
		message vol drain
		shadow vol $id 1
		check $master 2 0 1001
		check $master 1 1001 1047
	EOF
}

test_queue_limits_are_the_master_s() {
	local limit

	master=$(make_disk 2M 4096)
	pool=$(make_disk 64M)
	activate 128
	open_shadow shadow vol "$(tell snapshot)"
	for limit in logical_block_size physical_block_size; do
		assert_eq "$(queue $VOLUME $limit)" 4096 "$limit of the volume"
		assert_eq "$(queue /dev/mapper/shadow $limit)" 4096 "$limit of the shadow"
	done
	assert_eq "$(queue $VOLUME write_cache)" "write back"
	assert_eq "$(queue $VOLUME fua)" 1 fua
	assert_eq "$(blockdev --getalignoff $VOLUME)" 0 "the alignment"
	assert_ge "$(queue $VOLUME discard_max_bytes)" 1 discard_max_bytes
}

test_16_tib() {
	local end=$((16 << 31)) id spread

	master=$(make_disk 16T)
	pool=$(make_disk 64M)
	# Across every multiple of 2 TiB, where a sector outgrows 32 bits.
	spread="$(((1 << 32) - 12)) 24 $((1 << 32)) 7"
	drive <<<"write $master 1 $spread"
	drive write "$master" 1 $((end - 16)) 16
	activate 1
	assert_le "$(cost moved "$master $pool" tell snapshot)" 256 "moved by a snapshot"
	assert_le "$(cost flushes "$master $pool" tell snapshot)" 3 "flushes of a snapshot"
	id=$(tell snapshot)
	drive <<<"write vol 2 $spread"
	drive write vol 2 $((end - 9)) 9
	dmsetup remove vol
	assert_le "$(cost read "$master $pool" activate 1)" $((8 * MIB)) "read by activation"
	drive <<-EOF
		check vol 2 $spread
		shadow vol $id 1 $spread
		shadow vol $id 1 $((end - 16)) 16
	EOF
	assert_eq "$(tell changes "$id" "$(tell snapshot)" | tail -n 1)" \
		"start=$((end - 9)) sectors=9"
	assert_le "$(status memory_bytes)" $((64 << 20)) memory_bytes
	tell restore "$id"
	tell drain
	drive <<<"check $master 1 $spread"
}

test_the_volume_grows_online() {
	local old new

	set_up $((1001 * 512))
	old=$(tell snapshot)
	open_shadow shadow vol "$old"
	drive write vol 2 993 8
	resize_disk "$master" 2M
	reload
	assert_eq "$(sectors $VOLUME)" $((2 * MIB))
	drive write vol 3
	new=$(tell snapshot)
	drive write vol 4
	assert_eq "$(listed "$old" sectors) $(listed "$new" sectors)" "1001 $((2 * MIB))"
	drive <<-EOF
		check shadow 1
		shadow vol $old 1
		shadow vol $new 3
	EOF
}
