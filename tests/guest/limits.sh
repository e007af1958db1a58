# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash disable=SC2119
# Each stated limit holds up to its value, and one past it is refused with the
# cause. syntax.sh has those of chunks, names and ranks, refusals.sh the least
# size of a device, and tests/core/limits.c those that a guest cannot reach.
# kernels: 6.1

. tests/guest/fixture.sh

test_a_pool_has_32_devices() {
	local more=() id

	for _ in {2..32}; do
		more+=(pool_dev "$(make_disk 8M)")
	done
	set_up 2M 8M 8 "${more[@]}"
	id=$(tell snapshot)
	drive write vol 2
	tell settle
	refused "at most 32 devices" reload 8 "${more[@]}" pool_dev "$(make_disk 8M)"
	reactivate 8 "${more[@]}"
	drive shadow vol "$id" 1
}

test_a_volume_has_under_8_eib() {
	local most=$(((1 << 54) - 8)) id

	modprobe dm-zero
	dmsetup create huge --table "0 $most zero"
	master=/dev/mapper/huge
	pool=$(make_disk 8M)
	# Device-mapper has the same limit, and applies it first.
	refused "too large" \
		dmsetup create vol --table "0 $(((1 << 54) + 8)) thresher $master $pool 8"
	activate 8 mode row
	tell set cleaner off
	id=$(tell snapshot)
	drive <<-EOF
		write vol 2 $((most - 16)) 8
		check vol 2 $((most - 16)) 8
		shadow vol $id 0 $((most - 16)) 8
	EOF
}

test_8_restores_may_be_pending() {
	local ids=() round

	set_up
	tell set cleaner off
	for round in 0 1; do
		ids+=("$(tell snapshot)")
		drive write vol $((round + 2)) 0 64
	done
	for round in {1..8}; do
		echo "message vol restore ${ids[round % 2]}"
		echo "check vol $((round % 2 + 1)) 0 64"
	done | drive >/dev/null
	assert_refused "8 restores" tell restore "${ids[1]}"
	assert_status vol snapshots 10
	tell drain
	drive check "$master" 1
	tell restore "${ids[1]}"
}

test_settings_have_ranges() {
	local key least most

	set_up
	while read -r key least most; do
		tell set "$key" "$least"
		tell set "$key" "$most"
		assert_refused "from $least to $most" tell set "$key" $((least - 1))
		assert_refused "from $least to $most" tell set "$key" $((most + 1))
		assert_status vol "$key" "$most"
	done <<-EOF
		low_water 0 100
		full_timeout 0 86400
		cache_size 128 $((1 << 28))
		diff_window 0 $((1 << 32))
		checkpoint_every 1 $((1 << 32))
		checkpoint_rank 1 8
		cold_after 0 $((1 << 32))
	EOF
	assert_refused "to $((1 << 32))" tell set row_limit $(((1 << 32) + 1))
}
