# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2119
# Lazy snapshots, their checkpoints and diffs, and ranks given afterwards.
# kernels: 6.1

. tests/guest/fixture.sh

# set_up_sparse WINDOW [SIZE]: the volume is at round 0 of drive's sparse updates.
set_up_sparse() {
	master=$(make_disk "${2:-1M}")
	pool=$(make_disk 256M)
	drive sparse "$master" 0
	activate
	tell set diff_window "$1"
}

# rounds FIRST LAST [moving]: snapshot N, which is lazy, shows round N - 1.
rounds() {
	local round

	for ((round = $1; round <= $2; round++)); do
		echo "message vol snapshot lazy"
		echo "sparse vol $round ${3-}"
	done | drive >/dev/null
	tell settle
}

# check_rounds SNAPSHOT...
check_rounds() {
	local id size

	size=$(sectors $VOLUME)
	for id; do
		echo "load shadow $size thresher-shadow $VOLUME $id"
		echo "check-sparse shadow $((id - 1)) ${moving-}"
		echo "remove shadow"
	done | drive
}

test_every_nth_lazy_snapshot_is_a_checkpoint() {
	set_up_sparse 100
	tell set checkpoint_every 3
	tell set checkpoint_rank 2
	rounds 1 7
	assert_eq "$(tell list | sed 's/.* rank=\([0-9]\).*flags=/\1/' | paste -sd ' ')" \
		"0checkpoint 0- 0- 0checkpoint 0- 0- 0checkpoint" "ranks and flags"
	assert_status vol rank2_sectors $((3 * MIB))
	assert_status vol rank0_sectors $((4 * MIB))
	assert_status vol packed_sectors 0
	check_rounds {1..7}
}

test_a_window_of_0_packs_all_but_the_checkpoint() {
	set_up_sparse 0
	rounds 1 8
	assert_status vol rank1_sectors $MIB
	assert_status vol rank0_sectors "$(status packed_sectors)"
	assert_le "$(status packed_sectors)" $((7 * MIB / 20)) "7 diffs"
	reactivate
	check_rounds {1..8}
}

test_snapshots_in_the_window_stay_whole() {
	set_up_sparse 3
	rounds 1 8
	assert_eq $(($(status rank0_sectors) - $(status packed_sectors))) $((3 * MIB)) "whole"
	rounds 9 10
	assert_eq $(($(status rank0_sectors) - $(status packed_sectors))) $((3 * MIB)) "whole"
	tell set diff_window 1
	tell settle
	assert_eq $(($(status rank0_sectors) - $(status packed_sectors))) $MIB "whole"
	check_rounds {1..10}
}

test_a_packed_chunk_costs_two_reads_at_most() {
	local chunks=$((MIB / 8))

	set_up 1M 64M
	tell set diff_window 0
	drive >/dev/null <<-EOF
		message vol snapshot lazy
		write vol 2 7 1 8 $chunks
		message vol snapshot lazy
		write vol 3 7 1 8 $chunks
		message vol snapshot lazy
		write vol 4 7 1 8 $chunks
		message vol settle
	EOF
	assert_status vol rank0_sectors "$(status packed_sectors)"
	open_shadow shadow vol 3
	# Only the metadata is cached afterwards: these are other chunks.
	drive check shadow 1 64 7 128 16
	assert_le "$(cost read_bios "$master $pool" drive check shadow 1 0 7 128 16)" 32 \
		"reads for 16 chunks"
	assert_le "$(cost read "$master $pool" checksum /dev/mapper/shadow)" $((MIB * 16 / 10)) \
		"read for all of it"
}

test_ranking_one_and_deleting_the_rest_copies_only_that_one() {
	local window id repacked

	for window in 100 0; do
		set_up_sparse $window
		rounds 1 12
		repacked=$(status repacked_sectors)
		{
			echo "message vol rank 7 5"
			for id in {1..6} {8..12}; do
				echo "message vol delete $id"
			done
			echo "message vol settle"
		} >script
		assert_le "$(cost written "$pool" drive <script)" $((MIB + MIB / 4)) "written"
		assert_le $(($(status repacked_sectors) - repacked)) $MIB "repacked, window $window"
		assert_le "$(status used_sectors)" $((MIB + MIB / 8)) used_sectors
		assert_eq "$(listed 7 rank)" 5
		check_rounds 7
		dmsetup remove vol
	done
}

# kernels: 6.1 6.12

test_diffs_outlive_their_checkpoint() {
	local used

	set_up_sparse 0
	rounds 1 8
	used=$(status used_sectors)
	tell delete 1
	tell settle
	assert_eq "$(snapshot_ids)" "2 3 4 5 6 7 8"
	assert_le "$(status used_sectors)" "$used" used_sectors
	reactivate
	check_rounds {2..8}
	tell restore 4
	tell drain
	drive check-sparse "$master" 3
	printf 'message vol delete %d\n' {2..9} | drive
	tell settle
	assert_status vol used_sectors 0
}

# kernels: 6.1

test_sparse_updates_take_a_tenth() {
	local window
	local -A used

	for window in 1000 4 0; do
		set_up_sparse $window
		rounds 1 100
		used[$window]=$(status used_sectors)
		check_rounds 1 2 63 64 65 66 95 96 97 100
		dmsetup remove vol
	done
	assert_ge "${used[1000]}" $((100 * MIB)) "whole chunks"
	assert_le "${used[0]}" $((used[1000] / 10)) "diffs"
	assert_le "${used[4]}" $((used[1000] / 10)) "hybrid"
}

# Each diff is against the checkpoint, so it holds all the changes since.
test_updates_that_move_about_add_up() {
	local moving=moving

	set_up_sparse 0
	tell set checkpoint_every 12
	rounds 1 100 moving
	assert_le "$(status used_sectors)" $((100 * MIB / 4)) "used, of $((100 * MIB))"
	check_rounds 1 12 13 60 100
}

test_packing_never_costs_more_than_2_percent() {
	local kind round noise=()
	local -A used

	for round in {0..5}; do
		noise+=("$(make_disk 1M)")
		fill_random "${noise[round]}"
	done
	# The worst case: nothing compresses, and no diff helps.
	for kind in ranked lazy; do
		set_up 1M 128M
		tell set diff_window 0
		tell set checkpoint_every 5
		for round in {0..23}; do
			echo "copy ${noise[round % 6]} $VOLUME"
			echo "message vol snapshot ${kind/ranked/rank 1}"
		done | drive >/dev/null
		tell settle
		used[$kind]=$(status used_sectors)
		open_shadow shadow vol 9
		assert_eq "$(checksum /dev/mapper/shadow)" "$(checksum "${noise[2]}")"
		dmsetup remove shadow vol
	done
	assert_le "${used[lazy]}" $((used[ranked] * 102 / 100)) "used by data with no diffs"
}
