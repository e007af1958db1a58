# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# Ranks and reclamation: where data is filed, and how its space comes back.
# kernels: 6.1

. tests/guest/fixture.sh

test_a_capture_goes_to_the_highest_rank_that_needs_it() {
	local rank

	set_up
	for rank in {8..1}; do
		echo "message vol snapshot rank $rank"
		echo "write vol $((10 + rank)) 0 $(((9 - rank) * 8))"
	done | drive >/dev/null
	# Each span rewrites all before it, for its own rank, and one more chunk, for rank 8.
	assert_status vol rank8_sectors 64
	for rank in {1..7}; do
		assert_status vol "rank${rank}_sectors" $(((8 - rank) * 8))
	done
}

test_tiny_snapshots_share_segments() {
	local round

	set_up
	for round in {2..101}; do
		echo "message vol snapshot"
		echo "write vol $round 0 8"
	done | drive >/dev/null
	tell settle
	assert_le "$(status used_sectors)" $((MIB * 3 / 2)) "used by 100 snapshots of one chunk"
}

test_an_emptied_pool_is_as_new() {
	local free id

	set_up
	free=$(status free_sectors)
	drive >/dev/null <<-EOF
		message vol snapshot rank 2
		write vol 2
		message vol snapshot
		write vol 3 0 100 200 10
		message vol snapshot rank 7
		write vol 4
	EOF
	assert_ge "$(status used_sectors)" $((4 * MIB)) used_sectors
	for id in $(snapshot_ids); do
		tell delete "$id"
	done
	# No settle: the space has to come back unasked.
	eventually has_status live_sectors 0
	tell settle
	assert_status vol used_sectors 0
	assert_status vol index_sectors 0
	assert_status vol free_sectors "$free"
}

test_expiry_in_rank_order_copies_nothing() {
	local round rank used moved

	set_up 4M 256M
	for round in {0..32}; do
		echo "message vol snapshot name s$round rank $((1 + !(round % 4) + !(round % 16)))"
		echo "write vol $((round + 2)) 0 $((2 * MIB))"
		echo "write vol $((round + 2)) $((2 * MIB + round * 64)) 64"
	done | drive >/dev/null
	tell settle
	used=$(status used_sectors)
	for rank in 1 2; do
		for round in {0..32}; do
			((1 + !(round % 4) + !(round % 16) != rank)) ||
				echo "message vol delete s$round"
		done
		echo "message vol settle"
	done >expiry
	moved=$(cost moved "$master $pool" drive <expiry)
	used=$((used - $(status used_sectors)))
	assert_ge $used $((59 * MIB)) "freed"
	assert_le "$moved" $((used * 3 / 100)) "moved"
	read -ra ids < <(snapshot_ids)
	drive shadow vol "${ids[0]}" 1
	drive shadow vol "${ids[1]}" 17 0 $((2 * MIB))
}

test_repack_keeps_used_space_near_live_data() {
	local round live

	set_up 16M 256M 32
	# Half of the chunks change in every span, so deletions leave every segment half dead.
	for round in 0 1 2; do
		echo "message vol snapshot name kept$round"
		echo "write vol $((10 + round)) 0 32 64 512"
		echo "message vol snapshot name gone$round"
		echo "write vol $((20 + round))"
	done | drive >/dev/null
	tell rank kept1 2
	printf 'message vol delete gone%d\n' 1 2 0 | drive
	tell settle
	live=$(status live_sectors)
	assert_eq "$live" $((48 * MIB)) live_sectors
	assert_ge "$(status repacked_sectors)" 1 repacked_sectors
	assert_le "$(status used_sectors)" $((live * 11 / 10 + 2 * MIB)) used_sectors
	read -ra ids < <(snapshot_ids)
	drive <<-EOF
		shadow vol ${ids[0]} 1
		shadow vol ${ids[1]} 20
		shadow vol ${ids[2]} 21
	EOF
}

test_the_index_is_under_2_percent() {
	local round

	set_up 16M 256M
	for round in {2..7}; do
		echo "message vol snapshot"
		echo "write vol $round"
	done | drive >/dev/null
	tell settle
	assert_status vol live_sectors $((96 * MIB))
	assert_le "$(status index_sectors)" $((96 * MIB * 2 / 100)) index_sectors
}

# kernels: 6.1 6.12

test_caches_obey_their_setting_and_give_memory_back() {
	local spread='0 1 8192 2048' idle full

	master=$(make_disk 8G)
	pool=$(make_disk 64M)
	activate 1
	tell snapshot
	idle=$(status memory_bytes)
	drive <<<"write vol 2 $spread"$'\nmessage vol settle\n'"shadow vol 1 0 $spread"
	full=$(($(status memory_bytes) - idle))
	assert_ge $full $((1 << 20)) "cached"
	echo 2 >/proc/sys/vm/drop_caches
	assert_le $(($(status memory_bytes) - idle)) $((full / 4)) "cached after reclaim"
	tell set cache_size 128
	drive <<<"write vol 3 $spread"$'\n'"shadow vol 1 0 $spread"
	# 64 MiB for each TiB, and the setting.
	assert_le $(($(status memory_bytes) - idle)) $(((512 + 64) << 10)) \
		"cached at the least size"
	assert_status vol captured_sectors 2048
}

# churn FIRST LAST: each round captures 1 MiB, and the last three snapshots are kept.
churn() {
	awk -v first="$1" -v last="$2" 'BEGIN {
		for (round = first; round <= last; round++) {
			if (round > 3)
				print "message vol delete s" round - 3
			print "message vol snapshot name s" round " rank " 1 + round % 2
			print "write vol " round + 1
		}
		print "message vol settle"
	}' | drive
}

# kernels: none

test_a_churn_of_100_pools_leaves_no_drift() {
	local used memory early late

	set_up 1M 10M 128
	tell set on_full queue
	churn 1 100 >/dev/null
	early=$(cost moved "$master $pool" churn 101 200)
	used=$(status used_sectors)
	memory=$(status memory_bytes)
	churn 201 900 >/dev/null
	late=$(cost moved "$master $pool" churn 901 1000)
	assert_le "$late" $((early * 105 / 100)) "moved by the last 100 rounds"
	assert_le "$(status used_sectors)" $((used * 11 / 10)) used_sectors
	assert_le "$(status memory_bytes)" $((memory * 11 / 10 + (256 << 10))) memory_bytes
	drive shadow vol "$(snapshot_ids | cut -d ' ' -f 1)" 998
}
