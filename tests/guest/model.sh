# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=bash
# tests/model over many geometries. THRESHER_SEED picks other histories, and
# THRESHER_SCALE makes them that many times longer.
# guest: --cpus 2

. tests/guest/fixture.sh

# run_model STEPS MASTER POOL [OPTION...]
run_model() {
	local seed steps

	seed=$(seed)
	steps=$(scaled "$1")
	echo "$3" >>pools
	if ! model -s "$seed" -n "$steps" "${@:4}" "$2" "$3" >log 2>error; then
		tail -n 25 log
		dmsetup status
		fail "model -s $seed -n $steps ${*:4}: $(<error)"
	fi
	tail -n 1 log
}

test_4k_chunks() {
	run_model 200 "$(make_disk 2M)" "$(make_disk 256M)"
}

test_cow_alone() {
	run_model 90 "$(make_disk 2M)" "$(make_disk 256M)" -m cow
}

test_row_alone() {
	run_model 90 "$(make_disk 2M)" "$(make_disk 256M)" -m row -c 16
}

test_512_byte_chunks() {
	run_model 75 "$(make_disk 1M)" "$(make_disk 128M)" -c 1
}

test_64k_chunks() {
	run_model 75 "$(make_disk 2M)" "$(make_disk 256M)" -c 128
}

test_1m_chunks() {
	run_model 36 "$(make_disk 4M)" "$(make_disk 512M)" -c 2048
}

test_4k_sectors() {
	run_model 60 "$(make_disk 2M 4096)" "$(make_disk 256M 4096)" -c 32
}

test_4k_sectors_in_the_pool_alone() {
	run_model 60 "$(make_disk 2M)" "$(make_disk 256M 4096)"
}

test_full_pool_evicts() {
	run_model 120 "$(make_disk 2M)" "$(make_disk 8M)" -f evict
}

test_full_pool_refuses() {
	run_model 120 "$(make_disk 2M)" "$(make_disk 8M)" -f error
}
